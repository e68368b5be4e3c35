"""Held-out rows decide, and the final fit follows them."""

import copy
import logging
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from torch import nn
from torch.nn import functional
from torch.utils.data import TensorDataset

from automodel import AMCallback, AMDataModule, AMModule, InputError
from automodel.fitting.regularizers import BaseRegularizer, Ladder
from automodel.fitting.rows import Rows
from automodel.integrations.lightning.plain_data import PlainDataModule
from automodel.integrations.lightning.plain_module import PlainModule
from tests.integrations.test_datamodule import Augmented
from tests.processes import uses_workers
from tests.toys import Host, assert_identical, blobs, network, trainer


def numbers(rows, columns, noise):
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(rows, columns, generator=generator)
    return TensorDataset(inputs, inputs[:, 0] + noise * torch.randn(rows, generator=generator))


def mislabelled(rows=480):
    inputs, truth = blobs(rows).tensors
    return TensorDataset(inputs, torch.where(torch.arange(rows) % 4 == 0, (truth + 1) % 3, truth))


def bars(rows, side_matters=False):
    """A bright bar at a random place. Its class is its direction, or which half it is in."""
    generator = torch.Generator().manual_seed(0)
    images, labels = 0.1 * torch.randn(rows, 1, 10, 10, generator=generator), torch.arange(rows) % 2
    for image, label, (row, column) in zip(
        images, labels, torch.randint(3, (rows, 2), generator=generator), strict=True
    ):
        if side_matters:
            image[0, row : row + 6, column + 7 * label] = 2
        else:
            (image[0].T if label else image[0])[3 * row + 1, column : column + 4] = 2
    return TensorDataset(images, labels)


def flat():
    return nn.Sequential(nn.Flatten(), nn.Linear(100, 2))


class Batches(Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        data = trainer.datamodule
        self.seen.append((*batch, data.soft_targets(), data.guidance().paired_batch()))


def test_noisy_wide_data_gets_a_penalty():
    data = AMDataModule(numbers(200, 60, 1), lambda: nn.Linear(60, 1), task="regression", batch_size=20, rounds=1)
    choice = data.choices["penalty"]
    assert choice.chosen == "× 1"
    assert choice.held_out_loss["× 1"] < 0.8 * choice.held_out_loss["× 0.1"]


def test_where_a_penalty_only_harms_the_fit_is_exactly_plain_training():
    rows, model, options = numbers(400, 2, 0.0), nn.Linear(2, 1), {"batch_size": 20}
    data = AMDataModule(rows, lambda: nn.Linear(2, 1), task="regression", multiples=[0, 30], rounds=1, **options)
    ours, plain = AMModule(model, "regression"), PlainModule(copy.deepcopy(model), "regression")
    trainer(max_epochs=6).fit(ours, datamodule=data)
    trainer(max_epochs=6).fit(plain, datamodule=PlainDataModule(rows, **options))
    assert data.choices["penalty"].chosen == "none"
    assert_identical(ours.model.state_dict(), plain.model.state_dict())


def test_the_winners_fits_serve_again_and_all_are_cached(fits):
    first, again = (AMDataModule(blobs(), network, imputer={"epochs": 2}, cache_dir="cache") for _ in range(2))
    assert first.choices == again.choices
    assert len(fits) == 4 * len(first.choices["penalty"].held_out_loss)
    np.testing.assert_array_equal(first.imputation.predictions, again.imputation.predictions)


@pytest.mark.parametrize("ratios", [None, [0.5]])
def test_imputers_train_on_all_rows_outside_their_fold_unless_ratios_are_given(fits, ratios):
    AMDataModule(blobs(), network, ratios=ratios, multiples=[0.3], imputer={"epochs": 1}).setup("fit")
    assert len(fits) == 4
    for fit in fits:
        assert len(fit.current) == 12 if ratios else np.array_equal(fit.current, fit.future)
        assert fit.recipe.paired == (ratios is None)


def test_a_regulariser_that_is_skipped_says_why(caplog):
    with caplog.at_level(logging.INFO, "automodel"):
        choices = AMDataModule(blobs(), network, multiples=None, imputer={"epochs": 1}).choices
    reasons = {"soft_targets": "no evidence", "inputs": "not images", "dropout": "nn.Linear", "penalty": "as you set"}
    assert list(choices) == list(reasons)
    for name, reason in reasons.items():
        assert choices[name].chosen.startswith("not tried")
        assert reason in choices[name].chosen
        assert choices[name].chosen in caplog.text


def test_dropout_that_wins_reaches_a_users_module_and_leaves_with_the_fit():
    def model_fn():
        return nn.Sequential(nn.Linear(90, 1))

    class Squares(Host):
        def training_step(self, batch, batch_idx):
            return functional.mse_loss(self.net(batch[0])[:, 0], batch[1]) / 2

    # Each input is a noisy copy of one cause, and there are about as many rows in a fold as inputs.
    generator, shares = torch.Generator().manual_seed(0), []
    cause = torch.randn(200, 1, generator=generator)
    rows = TensorDataset(
        cause + torch.randn(200, 90, generator=generator), cause[:, 0] + torch.randn(200, generator=generator)
    )
    data = AMDataModule(rows, model_fn, task="regression", batch_size=20, multiples=[0], rounds=1)
    module = Squares(model_fn, lambda parameters: torch.optim.SGD(parameters, 0.015))
    watcher = module.net[0].register_forward_hook(
        lambda layer, inputs, outputs: shares.append((inputs[0] == 0).float().mean())
    )
    trainer(max_epochs=15).fit(module, datamodule=data)
    assert shares[0] == pytest.approx(float(data.choices["dropout"].chosen), abs=0.04)
    assert shares[-1] < 0.02
    watcher.remove()
    assert_identical(module.net.train()(rows.tensors[0]), module.net.eval()(rows.tensors[0]))
    assert not module.net[0]._forward_pre_hooks


class Frozen(BaseRegularizer):
    def ladder(self, situation):
        return Ladder([True], True)

    def on_gradients(self, setting, model):
        for parameter in model.parameters():
            parameter.grad.zero_()


class Blind(BaseRegularizer):
    def ladder(self, situation):
        return Ladder([False, True], True)

    def on_batch(self, setting, batch):
        return replace(batch, inputs=batch.inputs * (not setting))


def test_a_regulariser_of_ones_own_is_tried_and_reaches_imputers_and_the_final_fit():
    options = {"batch_size": 8, "multiples": [0.3], "rounds": 1, "imputer": {"epochs": 10}}
    assert AMDataModule(blobs(), network, regularizers={"blind": Blind}, **options).choices["blind"].chosen == "none"
    data, module = AMDataModule(blobs(), network, regularizers={"frozen": Frozen}, **options), Host()
    start = copy.deepcopy(module.state_dict())
    trainer(AMCallback()).fit(module, datamodule=data)
    assert_identical(module.state_dict(), start)
    assert data.imputation.predictions.max() < 0.7


def test_a_module_can_be_pickled_after_the_whole_method():
    data, module = AMDataModule(blobs(), lambda: network(), multiples=[1], imputer={"epochs": 1}), AMModule(network())
    trainer().fit(module, datamodule=data)
    assert_identical(pickle.loads(pickle.dumps(module)).strengths(), module.strengths())


def test_a_user_who_sets_the_amount_gets_it_whatever_the_folds_say():
    def strength(**options):
        data = AMDataModule(blobs(), network, batch_size=8, multiples=[0], rounds=1, imputer={"epochs": 1})
        trainer(callback := AMCallback(**options)).fit(Host(), datamodule=data)
        return max(float(value.max()) for value in callback.strengths().values())

    assert strength() == 0
    assert strength(floor=1) > 1e-3


def test_the_weights_learn_from_the_posterior_and_the_future_is_the_same_rows():
    rows, batches = mislabelled(), Batches()
    data = AMDataModule(rows, network, batch_size=40, multiples=[0.3], imputer={"epochs": 20}, future_weight=0.7)
    module = AMModule(model := network(), lr=0.1, momentum=0, lr_decay=1.0)
    start = copy.deepcopy(model)
    trainer(batches, max_epochs=1, limit_train_batches=1).fit(module, datamodule=data)
    inputs, labels, soft, (future_inputs, future) = batches.seen[0]
    places = torch.cdist(inputs, rows.tensors[0]).argmin(dim=1)
    posterior = torch.tensor(data.imputation.label_posterior.probabilities).float()[places]
    assert data.imputation.noise_rate > 0.15
    assert_identical((labels, future_inputs, future), (rows.tensors[1][places], inputs, posterior))
    torch.testing.assert_close(soft, 0.7 * posterior + 0.3 * functional.one_hot(labels))
    functional.cross_entropy(start(inputs), soft).backward()
    torch.testing.assert_close(model[2].bias, start[2].bias - 0.1 * start[2].bias.grad)


def test_an_unpaired_future_keeps_its_own_targets_and_a_later_loop_gets_the_given_labels():
    data = AMDataModule(rows := mislabelled(), network, batch_size=40, multiples=None, imputer={"epochs": 20})
    gaps = []

    def future_loss(module, batch):
        loss = module.training_step(batch)
        gaps.append((loss - functional.cross_entropy(module(batch[0]), batch[1])).item())
        return loss

    trainer(AMCallback(every=1, loss_fn=future_loss), max_epochs=1).fit(AMModule(network()), datamodule=data)
    assert data.imputation.noise_rate > 0.15
    assert gaps == [0] * 12
    trainer(AMCallback(), max_epochs=1).fit(Host(), datamodule=data)
    inputs, labels = next(iter(data.train_dataloader()))
    assert_identical(labels, rows.tensors[1][torch.cdist(inputs, rows.tensors[0]).argmin(dim=1)])


@pytest.mark.parametrize("weight", [0.0, 0.7])
def test_someone_elses_loss_gets_drawn_labels_and_is_told_once(caplog, weight):
    rows, batches = mislabelled(), Batches()
    data = AMDataModule(rows, network, batch_size=40, multiples=[0.3], imputer={"epochs": 20}, future_weight=weight)
    with caplog.at_level(logging.WARNING):
        trainer(AMCallback(), batches, max_epochs=4).fit(Host(), datamodule=data)
    inputs, labels = (torch.cat([batch[part] for batch in batches.seen]) for part in (0, 1))
    places = torch.cdist(inputs, rows.tensors[0]).argmin(dim=1)
    changed = (labels != rows.tensors[1][places]).float().mean()
    assert changed == pytest.approx(weight * data.imputation.noise_rate, abs=0.03)
    assert caplog.text.count("drawn from them") == (weight > 0)


def test_a_paired_gap_is_zero_on_trusted_labels_even_under_dropout():
    def model_fn():
        return nn.Sequential(nn.Dropout(0.3), network())

    data = AMDataModule(blobs(), model_fn, batch_size=8, multiples=[1], rounds=1, imputer={"epochs": 2})
    losses = []
    callback = AMCallback(every=1, loss_fn=lambda module, batch: module.training_step(batch, 0))

    class Recording(Host):
        def training_step(self, batch, batch_idx):
            loss = super().training_step(batch, batch_idx)
            record(loss.item())
            return loss

    record = losses.append
    trainer(callback, max_epochs=1).fit(Recording(model_fn), datamodule=data)
    assert data.imputation.noise_rate == 0
    assert len(losses) == 12
    assert losses[::2] == losses[1::2]
    # All that is left is the floor, and each weight has its own.
    assert all(value.max() > 1.5 * value.min() > 0 for value in callback.strengths().values())


@pytest.mark.parametrize(("transform", "chosen"), [("roll", "your transform"), ("transpose", "observed")])
def test_a_transform_is_kept_only_if_it_helps(transform, chosen):
    def change(images):
        return images.mT if transform == "transpose" else images.roll(torch.randint(10, (2,)).tolist(), (2, 3))

    def model_fn():
        return nn.Sequential(nn.Flatten(), nn.Linear(100, 48), nn.ReLU(), nn.Linear(48, 2))

    images, labels = bars(64).tensors
    rolled = torch.stack([image.roll([place % 10, place // 7], (1, 2)) for place, image in enumerate(images)])
    options = {"batch_size": 4, "rounds": 1, "multiples": None, "imputer": {"epochs": 60, "lr": 0.02}}
    data = AMDataModule(TensorDataset(rolled, labels), model_fn, transform=change, **options)
    assert data.choices["inputs"].chosen == chosen


def test_mirror_images_lose_where_left_and_right_matter():
    options = {"batch_size": 16, "rounds": 1, "multiples": None, "imputer": {"epochs": 4}}
    choice = AMDataModule(bars(128, side_matters=True), flat, **options).choices["inputs"]
    assert {"crop", f"{choice.chosen} + mirror".removeprefix("observed + ")} <= set(choice.held_out_loss)
    assert "mirror" not in choice.chosen
    assert not AMDataModule(bars(128), flat, inputs="observed", **options).choices["inputs"].held_out_loss


def test_rows_with_the_same_inputs_share_a_fold(fits):
    twice = TensorDataset(*(torch.cat([tensor, tensor]) for tensor in blobs().tensors))
    AMDataModule(twice, network, multiples=None, imputer={"epochs": 1}).setup("fit")
    assert fits
    assert all(set(split.future % 48).isdisjoint(split.held_out % 48) for split in fits)


@uses_workers
def test_parallel_imputers_read_their_rows_without_workers_of_their_own():
    options = {"multiples": [0, 1], "rounds": 1, "imputer": {"epochs": 1}}
    parallel = AMDataModule(Augmented(), network, n_jobs=2, num_workers=1, **options)
    assert parallel.choices == AMDataModule(Augmented(), network, **options).choices


def test_rows_for_an_apple_gpu_are_in_single_precision():
    rows = Rows(None, torch.zeros(3, 2).double(), torch.zeros(3).double(), "").on(torch.device("mps"))
    assert rows.inputs.dtype == rows.targets.dtype == torch.float32


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"multiples": []}, "one or more"),
        ({"multiples": [-1]}, "at least 0"),
        ({"inputs": "new"}, "generated, observed"),
        ({"future_weight": 1.5}, "from 0 to 1"),
        ({"regularizers": {"dropuot": None}}, "Did you mean dropout"),
        ({"regularizers": {"noise": "nowhere.Noise"}}, "cannot be imported"),
        ({"regularizers": {"noise": 0.1}}, "subclass of BaseRegularizer"),
        ({"encoder": abs, "ratios": [1]}, "not resampled"),
        ({"transform": "flip"}, "must be a function"),
        ({"transform": abs, "inputs": "observed"}, "unused"),
        ({"transform": lambda batch: batch.view(7)}, "transform fails on a batch"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        AMDataModule(blobs(), network, **options).setup("fit")


def test_an_encoders_heads_find_wrong_labels_that_the_model_cannot_and_teach_it():
    rows, truth = mislabelled(), blobs(480).tensors[1]
    options = {"batch_size": 40, "multiples": [0.1], "future_weight": 1.0, "imputer": {"epochs": 1, "lr": 1e-6}}
    alone, helped = (AMDataModule(rows, network, encoder=encoder, **options) for encoder in (None, lambda x: x + 1))
    trainer(batches := Batches(), max_epochs=1).fit(AMModule(network()), datamodule=helped)
    inputs, soft = (torch.cat([batch[part] for batch in batches.seen]) for part in (0, 2))
    assert alone.imputation.noise_rate == 0
    assert helped.imputation.noise_rate == pytest.approx(0.25, abs=0.06)
    assert (soft.argmax(dim=1) == truth[torch.cdist(inputs, rows.tensors[0]).argmin(dim=1)]).float().mean() > 0.9
