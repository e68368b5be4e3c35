"""Several targets, rows in time, weights, dicts and regions, under a real Trainer."""

from collections import Counter

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

from automodel import AMCallback, AMDataModule, AMModule, InputError
from tests.toys import Host, assert_identical, assert_learned, blobs, line, network, regressor, trainer

QUICK = {"rounds": 1, "multiples": [0.1], "batch_size": 16}
UNITS = torch.tensor([1e-3, 1.0, 1e5])


def tagged(rows=192, seed=0):
    inputs = torch.randn(rows, 4, generator=torch.Generator().manual_seed(seed))
    return TensorDataset(inputs, (inputs[:, :3] > 0).long())


def measured(rows=192, seed=0):
    inputs, noise = torch.randn(2, rows, 4, generator=torch.Generator().manual_seed(seed))
    return TensorDataset(inputs, (inputs + 0.3 * noise + 10)[:, :3] * UNITS)


def fitted(module, data, epochs=8):
    torch.manual_seed(0)
    fit = trainer(*[AMCallback()] * (not isinstance(module, AMModule)), max_epochs=epochs)
    fit.fit(module, datamodule=data)
    return fit


class Tagger(Host):
    def training_step(self, batch, batch_idx):
        return functional.binary_cross_entropy_with_logits(self.net(batch[0]), batch[1].float())


@pytest.mark.parametrize("own", [False, True])
def test_several_labels_are_learnt_with_a_live_penalty(own):
    torch.manual_seed(0)
    module = Tagger() if own else AMModule(network(), "multilabel", lr=0.1)
    data = AMDataModule(tagged(), network, task="multilabel", **QUICK)
    fit, (inputs, truth) = fitted(module, data), tagged(500, seed=1).tensors
    chances = module.net(inputs).sigmoid() if own else module.predict_step(inputs)
    assert ((chances > 0.5) == truth).float().mean() > 0.93
    assert data.imputation.sets(chances)[truth == 1].mean() > 0.87
    assert_learned(next(item for item in fit.callbacks if isinstance(item, AMCallback)).strengths())


def test_the_future_of_several_labels_fills_in_missing_tags():
    inputs, truth = tagged(1200).tensors
    inputs = inputs + inputs.sign()
    given = truth * (torch.rand(truth.shape, generator=torch.Generator().manual_seed(1)) > 0.3)
    data = AMDataModule(TensorDataset(inputs, given.bool()), network, task="multilabel", multiples=[0.1])
    module = Tagger()
    fitted(module, data, epochs=10)
    assert data.imputation.noise_matrix[:, 1, 0] == pytest.approx([0.3] * 3, abs=0.06)
    assert module.net(inputs).sigmoid()[truth == 1].mean() > 0.8  # The given labels would teach it 0.7.


def test_several_numbers_are_learnt_in_their_own_units_and_come_back_from_a_checkpoint(tmp_path):
    torch.manual_seed(0)
    module, (inputs, truth) = AMModule(network(), "regression"), measured(1000, seed=1).tensors
    data = AMDataModule(measured(), network, val=measured(seed=2), task="regression", **QUICK)
    fit = fitted(module, data, epochs=15)
    predictions = module(inputs).detach()
    assert ((predictions - truth) / UNITS).square().mean(dim=0).sqrt().max() < 0.42
    assert fit.callback_metrics["val_relative_rmse"] < 0.42
    ends = torch.tensor(data.imputation.intervals(predictions))
    assert ((ends[..., 0] <= truth) & (truth <= ends[..., 1])).float().mean() == pytest.approx(0.92, abs=0.05)
    fit.save_checkpoint(tmp_path / "last.ckpt")
    assert_identical(AMModule.load_from_checkpoint(tmp_path / "last.ckpt", model=network())(inputs), predictions)


def test_a_module_finds_several_numbers_in_a_plain_loader():
    module = AMModule(network(), "regression")
    trainer().fit(module, DataLoader(measured(), 16, shuffle=True))
    assert module.target_units()["unit"] == pytest.approx(UNITS.tolist(), rel=0.2)


def test_a_label_that_never_occurs_is_named_and_the_fit_goes_on():
    rows = tagged(48)
    rows.tensors[1][:, 1] = 0
    with pytest.warns(UserWarning, match="Label 1 never occurs"):
        found = AMDataModule(rows, network, task="multilabel", **QUICK).imputation
    assert found.predictions[:, 1].max() < 0.5
    assert not found.sets(found.predictions)[:, 1].any()


def with_value(dataset, value):
    targets = dataset.tensors[1].float()
    targets[5, 2] = value
    return TensorDataset(dataset.tensors[0], targets)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (with_value(tagged(), 2), {"task": "multilabel"}, "Row 5 of the training set has 2 for label 2"),
        (with_value(measured(), np.nan), {"task": "regression"}, "Row 5 .* in column 2 of its y"),
        (tagged(), {}, "task='multilabel'.*sequences.*AMCallback alone"),
        (TensorDataset(torch.ones(9, 4), torch.ones(9, 2)), {"task": "regression"}, r"must give \(rows, 2\)"),
        (TensorDataset(torch.ones(9, 4), torch.ones(9, 5, 5)), {}, "masks.*AMCallback alone"),
        ([(torch.ones(4), torch.ones(size)) for size in (1, 2, 3)], {}, "sequences.*AMCallback alone"),
        ([{"x": torch.ones(4), "answer": 1}] * 9, {}, "fields .'x', 'answer'.*label"),
        ([{"x": [1.0] * 4, "y": y} for y in (0, 1, None)], {}, "Row 2 has no 'y'"),
        ([{"x": [1.0] * 4, "y": 0}, {"z": [1.0] * 4, "y": 0}], {}, "Row 1 .* other fields"),
        (blobs(), {"order": range(48), "bootstrap": True}, "order cannot go with bootstrap"),
        (blobs(), {"order": range(48), "groups": range(48)}, "order cannot go with groups"),
        (blobs(), {"order": np.arange(48) % 3, "folds": 3}, r"too few distinct times \(3\) for 3 folds"),
        (blobs(), {"weights": [1, -1] * 24}, "weight is -1.0 in row 1"),
        (blobs(), {"weights": [1, 2]}, "for 48 rows"),
    ],
)
def test_bad_input_is_named(rows, options, message):
    with pytest.raises(InputError, match=message):
        AMDataModule(rows, network, **options).check()


def test_no_later_row_reaches_the_prediction_of_an_earlier_one():
    times, rows = np.random.default_rng(0).permutation(96), line()
    wrecked = TensorDataset(rows.tensors[0], torch.where(torch.tensor(times >= 64), 1e3, rows.tensors[1]))
    first, second = (AMDataModule(one, regressor, task="regression", order=times, **QUICK) for one in (rows, wrecked))
    np.testing.assert_array_equal(first.imputation.predictions, second.imputation.predictions)
    assert np.isnan(first.imputation.predictions).tolist() == (times < 32).tolist()


@pytest.mark.parametrize("future", ["posterior", "imputed"])
def test_rows_in_time_train_to_the_end(future):
    module = AMModule(regressor(), "regression")
    data = AMDataModule(line(), regressor, task="regression", order=range(96), future=future, batch_size=16)
    fitted(module, data)
    inputs, truth = line(200, seed=1).tensors
    assert (module.predict_step(inputs) - truth).square().mean().sqrt() < 1
    assert np.isfinite(data.imputation.intervals(module(inputs))).all()


def test_rows_are_served_in_proportion_to_their_weights():
    weights = np.tile([0, 0.5, 1, 2.5], 12)
    rows = TensorDataset(torch.arange(48.0)[:, None].expand(48, 4), torch.arange(48) % 3)
    loader = AMDataModule(rows, network, weights=7 * weights, **QUICK).train_dataloader()
    epochs = [Counter(int(row[0]) for inputs, _ in loader for row in inputs) for _ in range(40)]
    counts = np.array([[epoch[row] for row in range(48)] for epoch in epochs])
    assert np.abs(counts - weights).max() < 1
    assert counts.mean(axis=0) == pytest.approx(weights, abs=0.3)


def test_rows_without_weight_teach_nothing_to_the_imputers_the_model_or_the_intervals(tmp_path):
    (inputs, targets), weights = line(192).tensors, np.arange(192) % 4 > 0
    rows = TensorDataset(inputs, torch.where(torch.tensor(weights), targets, 500.0))
    options = {"task": "regression", "cache_dir": tmp_path, "batch_size": 16}
    assert AMDataModule(rows, regressor, **options, multiples=[0.1]).imputation.predictions.mean() > 50
    module, data = AMModule(regressor(), "regression"), AMDataModule(rows, regressor, weights=weights, **options)
    fitted(module, data)
    assert np.abs(data.imputation.predictions - targets.numpy()).mean() < 0.8
    assert (module.predict_step(inputs) - targets).abs().mean() < 0.8
    assert np.diff(data.imputation.intervals(module(inputs))).mean() < 3


class ByName(nn.Module):
    """As Hugging Face's models are."""

    def __init__(self):
        super().__init__()
        self.net = network()

    def forward(self, values, mask=None, labels=None):
        return {"logits": self.net(values * mask)}


class TakesDict(ByName):
    def forward(self, batch):
        return self.net(batch["values"])


class DictHost(Host):
    def training_step(self, batch, batch_idx):
        assert batch.keys() == {"values", "mask", "note", "labels"}
        return functional.cross_entropy(self.net(batch["values"], batch["mask"])["logits"], batch["labels"])


def as_dicts(**more):
    return [{"values": inputs.tolist(), "labels": int(label), **more} for inputs, label in blobs()]


@pytest.mark.parametrize(
    ("model_fn", "more"), [(network, {}), (network, {"note": "a"}), (TakesDict, {}), (ByName, {"mask": [1] * 4})]
)
def test_dicts_train_as_the_same_rows_do_as_pairs(model_fn, more):
    outcomes = []
    for rows, make in ((blobs(), network), (as_dicts(**more), model_fn)):
        torch.manual_seed(0)
        module, data = AMModule(make()), AMDataModule(rows, make, val=rows, test=rows, **QUICK)
        predictions = fitted(module, data, epochs=2).predict(module, datamodule=data)
        outcomes.append([torch.cat(predictions), torch.tensor(data.imputation.predictions)])
    assert_identical(*outcomes)


def test_a_users_module_gets_its_dicts():
    rows, module = as_dicts(mask=[1] * 4, note="a"), DictHost(ByName)
    fitted(module, AMDataModule(rows, ByName, **QUICK), epochs=10)
    inputs, labels = blobs(300, seed=1).tensors
    assert (module.net(inputs, 1)["logits"].argmax(dim=1) == labels).float().mean() > 0.9


def overlapping(rows, seed):
    inputs, labels = blobs(rows, seed).tensors
    return TensorDataset(inputs - 1.7 * torch.eye(3, 4)[labels], labels)


@pytest.fixture(scope="module")
def own_classifier():
    module, data = Host(), AMDataModule(overlapping(900, 0), network)
    fitted(module, data)
    return (lambda inputs: module.net(inputs).softmax(dim=1)), data.imputation


@pytest.mark.filterwarnings("error:These .* rows are unlike")
@pytest.mark.parametrize("level", [0.8, 0.9])
def test_sets_for_a_users_module_hold_the_truth_as_promised(own_classifier, level):
    (predict, imputation), (inputs, truth) = own_classifier, overlapping(6000, 1).tensors
    sets = imputation.sets(predict(inputs), level)
    assert level - 0.02 < sets[np.arange(6000), truth].mean() < level + 0.05
    np.testing.assert_array_equal(imputation.sets(predict(inputs)[:1].tolist(), level), sets[:1])


def test_sets_warn_of_unlike_rows_and_refuse_what_are_no_probabilities(own_classifier):
    (predict, imputation), inputs = own_classifier, overlapping(300, 1).tensors[0]
    with pytest.warns(UserWarning, match="unlike the training rows") as caught:
        imputation.sets(predict(inputs + torch.tensor([3, 0, 0, 0])))
    assert caught[0].filename == __file__
    for call, values, message in (
        (imputation.sets, predict(inputs).log(), "Apply softmax"),
        (imputation.sets, predict(inputs)[0], "takes the shape"),
        (imputation.sets, predict(inputs) * np.nan, "row 0 is NaN"),
        (imputation.intervals, predict(inputs), "Call imputation.sets"),
    ):
        with pytest.raises(InputError, match=message):
            call(values)
