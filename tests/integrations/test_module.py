import copy

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from sklearn.metrics import log_loss, root_mean_squared_error, zero_one_loss
from torch.nn import functional
from torch.utils.data import DataLoader

from automodel import AMCallback, AMDataModule, AMModule
from automodel.integrations.lightning.baselines import FixedPenalty, KeepBestEpoch
from automodel.integrations.lightning.plain_module import PlainModule
from tests.reference import Reference
from tests.toys import assert_identical, blobs, line, loader, network, regressor, trainer

QUICK = {"batch_size": 16, "imputer": {"epochs": 10}}


def test_it_is_sgd_with_momentum_and_the_clamped_adam():
    model = network().double()
    expected, future = copy.deepcopy(model), loader(seed=1)
    module = AMModule(model, lr=0.1, momentum=0.95, lr_decay=0.5)
    trainer(AMCallback(future, every=1, lr=0.05), precision="64-true").fit(module, loader())

    reference, weights = Reference(lr=0.05), [expected[0].weight, expected[2].weight]
    velocity = dict.fromkeys(expected.parameters(), 0)
    for decay in (1.0, 0.5):
        for (x, y), (future_x, future_y) in zip(loader(), future, strict=True):
            current = torch.autograd.grad(functional.cross_entropy(expected(x.double()), y), list(velocity))
            grads = dict(zip(velocity, current, strict=True))
            ahead = torch.autograd.grad(functional.cross_entropy(expected(future_x.double()), future_y), weights)
            grads.update(zip(weights, reference.step(weights, [grads[w] for w in weights], ahead, decay), strict=True))
            for parameter, grad in grads.items():
                velocity[parameter] = 0.95 * velocity[parameter] + grad
                parameter.data -= 0.1 * decay * velocity[parameter]
    torch.testing.assert_close(model.state_dict(), expected.state_dict(), rtol=1e-9, atol=1e-12)
    torch.testing.assert_close(list(module.strengths().values()), reference.strengths(weights), rtol=1e-9, atol=1e-12)


def test_classification_scores_agree_with_scikit_learn():
    test, module, fitter = blobs(70, seed=1), AMModule(network()), trainer(max_epochs=5)
    data = AMDataModule(blobs(96), network, val=test, test=test, multiples=[0.3], **QUICK)
    fitter.fit(module, datamodule=data)
    validated = dict(fitter.callback_metrics)
    scores = fitter.test(module, datamodule=data, verbose=False)[0]
    probabilities, labels = torch.cat(fitter.predict(module, datamodule=data)), test.tensors[1]
    assert scores["test_error"] == pytest.approx(zero_one_loss(labels, probabilities.argmax(dim=1)))
    assert scores["test_loss"] == pytest.approx(log_loss(labels, probabilities.numpy()), rel=1e-5)
    assert validated["val_error"] == scores["test_error"] < 0.2


@pytest.mark.parametrize("whole_method", [True, False])
def test_regression_follows_the_unit_of_the_target(whole_method):
    errors = []
    for unit in (1.0, 1000.0):
        torch.manual_seed(0)
        train, test = line(unit=unit), line(70, seed=1, unit=unit)
        module, fitter = AMModule(regressor(), "regression"), trainer(max_epochs=60)
        data = AMDataModule(train, regressor, task="regression", **QUICK) if whole_method else DataLoader(train, 16)
        fitter.fit(module, data)
        error = fitter.test(module, DataLoader(test, 16), verbose=False)[0]["test_rmse"]
        predictions = torch.cat(fitter.predict(module, DataLoader(test.tensors[0], 16)))
        assert error == pytest.approx(root_mean_squared_error(test.tensors[1], predictions), rel=1e-4)
        assert_identical(module(test.tensors[0][:16]).flatten(), predictions[:16].clone())
        errors.append(error / unit)
    assert errors[0] == pytest.approx(errors[1], rel=0.01)
    assert errors[0] < 0.7


def test_a_checkpoint_gives_back_predictions_and_strengths(tmp_path):
    module, fitter = AMModule(regressor(), "regression", penalty="l2"), trainer()
    fitter.fit(module, DataLoader(line(), 8))
    fitter.save_checkpoint(tmp_path / "a.ckpt")
    loaded = AMModule.load_from_checkpoint(tmp_path / "a.ckpt", model=regressor(), weights_only=True)
    inputs = line().tensors[0]
    assert_identical((loaded(inputs), loaded.strengths()), (module(inputs), module.strengths()))


def test_a_nan_stops_the_run_and_leaves_the_last_good_checkpoint(tmp_path):
    class Diverging(AMModule):
        def training_step(self, batch, batch_idx):
            return super().training_step(batch, batch_idx) * (torch.nan if self.global_step == 11 else 1)

    with pytest.raises(FloatingPointError, match=r"epoch 2\. Lower the learning rate"):
        trainer(ModelCheckpoint(tmp_path, "last"), enable_checkpointing=True).fit(Diverging(network()), loader())
    checkpoint = torch.load(tmp_path / "last.ckpt", weights_only=True)
    assert checkpoint["epoch"] == 0
    assert all(tensor.isfinite().all() for tensor in checkpoint["state_dict"].values())


def test_conflicting_settings_are_refused():
    with pytest.raises(ValueError, match="Both AMModule"):
        trainer(AMCallback()).fit(AMModule(network(), penalty="l2"), loader())
    with pytest.raises(ValueError, match="task="):
        trainer().fit(AMModule(regressor(), "regression"), AMDataModule(blobs(), network, **QUICK))


@pytest.mark.parametrize(("penalty", "size"), [("l1", torch.abs), ("l2", torch.square)])
def test_a_fixed_penalty_equals_adding_it_to_the_loss(penalty, size):
    class Penalised(PlainModule):
        def training_step(self, batch, batch_idx):
            return super().training_step(batch) + 0.01 * sum(size(self.model[i].weight).sum() for i in (0, 2))

    ours = PlainModule(network())
    theirs = Penalised(copy.deepcopy(ours.model))
    trainer(FixedPenalty(penalty, 0.01)).fit(ours, loader())
    trainer().fit(theirs, loader())
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


def test_early_stopping_ends_with_the_best_epoch():
    class Scripted(PlainModule):
        def on_validation_epoch_end(self):
            self.log("score", [3.0, 1.0, 2.0, 2.0, 0.0][self.current_epoch])
            history.append(copy.deepcopy(self.state_dict()))

    history, module = [], Scripted(network())
    trainer(KeepBestEpoch("score", patience=2), max_epochs=5, num_sanity_val_steps=0).fit(module, loader(), loader())
    assert len(history) == 4
    assert_identical(module.state_dict(), history[1])
