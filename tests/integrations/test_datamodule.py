import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import Dataset, Subset, TensorDataset

from automodel import AMDataModule, AMModule
from automodel.imputation.splits import Plan
from tests.processes import uses_workers
from tests.toys import assert_identical, blobs, line, network, regressor, trainer

QUICK = {"rounds": 1, "ratios": [1.0], "multiples": None, "batch_size": 8, "imputer": {"epochs": 2}}


def quick(train_set=None, model_fn=network, **options):
    return AMDataModule(blobs() if train_set is None else train_set, model_fn, **{**QUICK, **options})


def changed(dataset, column, row, value):
    tensors = [tensor.clone() for tensor in dataset.tensors]
    tensors[column][row] = value
    return TensorDataset(*tensors)


class Augmented(Dataset):
    def __init__(self):
        self.rows = blobs()

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, index):
        inputs, label = self.rows[index]
        return inputs + 0.1 * torch.randn(4), int(label)


class Scaled(nn.Module):
    """What it computes depends on something that neither its description nor its weights show."""

    def __init__(self, factor):
        super().__init__()
        self.net, self.scale = network(), lambda outputs: factor * outputs

    def forward(self, inputs):
        return self.scale(self.net(inputs))


@pytest.mark.parametrize(("task", "dataset", "outputs"), [("classification", blobs(), 3), ("regression", line(48), 1)])
def test_no_row_reaches_the_imputer_that_predicts_it(task, dataset, outputs):
    """Wreck a row's whole fold, but for its own x. A leak through weights, scaling or σ would move its prediction."""
    held_out = Plan().splits(np.arange(48), 0, 1.0)[0].held_out
    row, others = held_out[0], held_out[1:]
    wrecked = changed(changed(dataset, 0, others, 30.0), 1, held_out, 2 if outputs == 3 else 1e4)

    def model_fn():
        return nn.Sequential(nn.BatchNorm1d(4), network(outputs))

    clean, dirty = (quick(data, model_fn, task=task).imputation.rounds[0].arrays() for data in (dataset, wrecked))
    outside = np.setdiff1d(np.arange(48), held_out)
    for name in clean:
        np.testing.assert_array_equal(clean[name][row], dirty[name][row])
        assert not np.array_equal(clean[name][outside], dirty[name][outside])


def test_a_group_is_never_predicted_from_its_own_rows(fits):
    groups = np.array([f"patient {row // 6}" for row in range(48)])
    quick(groups=groups, folds=3, rounds=2).setup("fit")
    assert len(fits) == 6
    assert all(set(groups[split.future]).isdisjoint(groups[split.held_out]) for split in fits)


def test_the_future_corrects_wrong_labels_and_the_current_stream_keeps_them():
    inputs, truth = blobs(600).tensors
    labels = torch.where(torch.arange(600) % 5 == 0, (truth + 1) % 3, truth)
    data = AMDataModule(TensorDataset(inputs, labels), network, batch_size=50, folds=3, imputer={"epochs": 15})
    true_label = dict(zip(inputs[:, 0].tolist(), truth.tolist(), strict=True))

    def share_wrong(loader):
        return np.mean([true_label[x[0].item()] != y for batch in loader for x, y in zip(*batch, strict=True)])

    assert data.imputation.noise_rate == pytest.approx(0.2, abs=0.05)
    assert share_wrong(data.train_dataloader()) == pytest.approx(0.2)
    assert share_wrong(data.future_dataloader()) < 0.07


def test_regression_imputers_find_the_line_and_its_noise():
    dataset = line(400)
    imputation = AMDataModule(dataset, regressor, task="regression", batch_size=32, imputer={"epochs": 30}).imputation
    assert np.abs(imputation.predictions - (2 * dataset.tensors[0][:, 0].numpy() + 5)).mean() < 0.25
    assert imputation.rounds[0].scale.mean() == pytest.approx(0.5, abs=0.15)
    assert imputation.noise_rate is None


@pytest.mark.parametrize(
    "wrap",
    [lambda data: Subset(data, range(48)), lambda data: [(x.double().numpy(), int(y)) for x, y in data]],
    ids=["subset", "list of arrays"],
)
def test_any_map_style_dataset_gives_the_same_result(wrap):
    np.testing.assert_array_equal(quick(wrap(blobs())).imputation.predictions, quick().imputation.predictions)


def test_rows_may_be_dicts():
    class Named(nn.Linear):
        def forward(self, inputs):
            return super().forward(inputs["x"])

    rows = [({"x": x, "note": "text"}, y) for x, y in blobs()]
    data, module = quick(rows, lambda: Named(4, 3), test=rows, imputer={"epochs": 20}), AMModule(Named(4, 3))
    trainer(max_epochs=15).fit(module, datamodule=data)
    assert trainer().test(module, datamodule=data, verbose=False)[0]["test_error"] < 0.1


def test_augmentation_stays_random_and_is_still_cached(tmp_path, fits):
    data = quick(Augmented(), cache_dir=tmp_path)
    first, second = (next(iter(data.train_dataloader()))[0] for _ in range(2))
    assert not torch.equal(first, second)
    data.setup("fit")
    quick(Augmented(), cache_dir=tmp_path).setup("fit")
    assert len(fits) == 2


def test_the_seed_decides_the_result_and_the_global_stream_is_untouched():
    before = torch.get_rng_state()
    first = quick(seed=1).imputation.predictions
    assert_identical(torch.get_rng_state(), before)
    torch.manual_seed(5)
    np.testing.assert_array_equal(first, quick(seed=1).imputation.predictions)
    assert not np.array_equal(first, quick(seed=2).imputation.predictions)


@uses_workers
def test_parallel_fits_equal_serial_ones():
    np.testing.assert_array_equal(quick(n_jobs=2).imputation.predictions, quick().imputation.predictions)


@pytest.mark.parametrize(
    "change",
    [
        {"train_set": changed(blobs(), 0, 47, 0.5)},
        {"train_set": changed(blobs(), 1, 47, 0)},
        {"model_fn": lambda: Scaled(2.0)},
        {"model_fn": network},
        {"imputer": {"epochs": 3}},
        {"imputer": {"epochs": 2, "penalty": "l2"}},
        {"imputer": {"epochs": 2, "lr": 0.01}},
        {"batch_size": 6},
        {"seed": 1},
        {"ratios": [0.5]},
        {"groups": np.arange(48) // 2},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_stale_fold_is_never_used(tmp_path, fits, change):
    base = {"model_fn": lambda: Scaled(1.0), "cache_dir": tmp_path}
    quick(**base).setup("fit")
    quick(**base).setup("fit")
    assert len(fits) == 2
    quick(**{**base, **change}).setup("fit")
    assert len(fits) == 4


def test_a_new_final_penalty_or_another_stage_fits_nothing(tmp_path, fits):
    for penalty in ("l1", "l2"):
        data, module = (
            quick(cache_dir=tmp_path, val=blobs(seed=1), test=blobs(seed=2)),
            AMModule(network(), penalty=penalty),
        )
        trainer().fit(module, datamodule=data)
    for stage in ("validate", "test", "predict"):
        getattr(trainer(), stage)(module, datamodule=quick(val=blobs(), test=blobs()))
    assert len(fits) == 2


def test_a_class_with_a_single_row_works():
    data, module = quick(changed(blobs(), 1, 0, 3), lambda: network(4)), AMModule(network(4))
    trainer().fit(module, datamodule=data)
    assert np.isfinite(data.imputation.label_posterior.probabilities).all()
    assert all(parameter.isfinite().all() for parameter in module.parameters())


SHARED = network()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"train_set": changed(blobs(300), 0, 290, torch.nan)}, "Row 290 of the training set holds NaN"),
        ({"train_set": changed(line(), 1, 3, torch.inf), "task": "regression"}, "Row 3 .* infinity"),
        ({"test": changed(blobs(), 0, 2, torch.nan)}, "Row 2 of the test set"),
        ({"train_set": changed(blobs(), 1, 5, 3)}, "Row 5 .* label 3, out of range"),
        ({"train_set": changed(blobs(), 1, 5, -1)}, "out of range"),
        ({"val": changed(blobs(), 1, 5, 9)}, "validation set has the label 9"),
        ({"train_set": line()}, "task='regression'"),
        ({"task": "regression"}, "one number for each row"),
        ({"train_set": blobs(2), "folds": 3}, "fewer rows"),
        ({"train_set": []}, "no rows"),
        ({"train_set": iter(blobs())}, "map-style"),
        ({"train_set": [(x, y, y) for x, y in blobs()]}, "pair"),
        ({"train_set": [(torch.zeros(size), 0) for size in (3, 4)]}, "one shape"),
        ({"train_set": [(x, "cat") for x, _ in blobs()]}, "one number"),
        ({"model_fn": SHARED}, "builds a new model"),
        ({"model_fn": lambda: SHARED}, "same weights twice"),
        ({"model_fn": lambda: nn.Linear(9, 3)}, "fails on the first rows"),
        ({"task": "ranking"}, "classification, regression"),
        ({"ratios": []}, "ratios"),
        ({"ratios": [0]}, "ratios"),
        ({"folds": 1}, "folds"),
        ({"imputer": {"epoch": 2}}, "epochs, lr"),
    ],
)
def test_bad_input_is_refused_before_any_fit(fits, options, message):
    with pytest.raises(ValueError, match=message):
        quick(**options).setup("fit")
    assert not fits


def test_a_diverging_imputer_stops_with_advice_and_caches_nothing(tmp_path):
    data = quick(line(), lambda: nn.Linear(4, 1), task="regression", imputer={"lr": 1e9}, cache_dir=tmp_path / "cache")
    with pytest.raises(FloatingPointError, match="learning rate"):
        data.setup("fit")
    assert not list((tmp_path / "cache").iterdir())


@pytest.mark.parametrize("stream", ["train_dataloader", "future_dataloader"])
def test_a_plain_loop_gets_a_new_pass_each_time(stream):
    make_loader = getattr(AMDataModule(line(), regressor, task="regression", imputer={"epochs": 1}), stream)
    plain, told, passes = make_loader(), make_loader(), []
    for epoch in range(3):
        told.sampler.set_epoch(epoch)
        passes.append(torch.cat([targets for _, targets in plain]))
        assert torch.equal(passes[-1], torch.cat([targets for _, targets in told]))
    assert not torch.equal(passes[0], passes[1])
