"""Held-out rows decide, and the final fit follows them."""

import copy
import logging

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from torch import nn
from torch.nn import functional
from torch.utils.data import TensorDataset

from automodel import AMCallback, AMDataModule, AMModule, InputError
from automodel.fitting.imputer import NetworkImputer
from automodel.fitting.rows import Rows
from automodel.fitting.trials import Decision, Trials
from automodel.imputation.engine import FoldFitter
from automodel.imputation.predictive import Categorical, Gaussian
from automodel.imputation.splits import Plan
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
        self.seen.append(
            (*batch, trainer.datamodule.soft_targets, trainer.datamodule.penalty_guidance().paired_batch())
        )


def test_noisy_wide_data_gets_a_penalty():
    data = AMDataModule(numbers(200, 60, 1), lambda: nn.Linear(60, 1), task="regression", batch_size=20, rounds=1)
    choice = data.choices["penalty"]
    assert choice.held_out_loss[choice.chosen] < 0.7 * choice.held_out_loss["none"]


def test_where_a_penalty_only_harms_the_fit_is_exactly_plain_training():
    rows, model, options = numbers(400, 2, 0.0), nn.Linear(2, 1), {"batch_size": 20}
    data = AMDataModule(rows, lambda: nn.Linear(2, 1), task="regression", multiples=[0, 30], rounds=1, **options)
    ours, plain = AMModule(model, "regression"), PlainModule(copy.deepcopy(model), "regression")
    trainer(max_epochs=6).fit(ours, datamodule=data)
    trainer(max_epochs=6).fit(plain, datamodule=PlainDataModule(rows, **options))
    assert data.choices["penalty"].chosen == "none"
    assert_identical(ours.model.state_dict(), plain.model.state_dict())


def test_on_a_table_the_trials_rehearse_the_final_fit(monkeypatch):
    fits, original = [], NetworkImputer.__call__
    monkeypatch.setattr(NetworkImputer, "__call__", lambda self, split: fits.append(split) or original(self, split))
    data = AMDataModule(numbers(400, 2, 1), lambda: nn.Linear(2, 1), task="regression", batch_size=10, multiples=[0])
    trainer(max_epochs=25, limit_train_batches=1).fit(AMModule(nn.Linear(2, 1), "regression"), datamodule=data)
    rows_and_epochs = [(len(set(fit.current)) == 200, fit.epochs) for fit in fits]
    assert rows_and_epochs == [(True, 25)] * 2 + [(False, None)] * 4


@pytest.mark.parametrize("multiple", [0, 3])
def test_a_tables_doubtful_labels_do_not_depend_on_the_final_fits_penalty(multiple):
    checked, unchecked = (
        AMDataModule(mislabelled(), network, imputer={"epochs": 3}, multiples=multiples).imputation
        for multiples in ([multiple], None)
    )
    np.testing.assert_array_equal(checked.predictions, unchecked.predictions)


@pytest.mark.parametrize(("on_table", "expected"), [(False, 1), (True, 0)])
def test_a_penalty_that_lowers_the_loss_but_adds_errors_does_not_win(on_table, expected):
    place = np.arange(1000)

    def imputer(trial):
        # Of the right class, 0: very sure of a few mistakes, or unsure of a few more.
        right = np.where(place % 10 == 0, 0.45, 0.99) if trial.multiple else np.where(place % 12 == 0, 1e-9, 0.99)
        return Categorical(np.stack([right, 1 - right], axis=1)[trial.held_out])

    trials = Trials(FoldFitter(imputer), Plan().splits(place, 0, 1.0), np.zeros(1000, dtype=int))
    decision = trials.choose_penalty([0, 1], Decision(), on_table)
    assert decision.multiple == expected
    assert list(decision.choices["penalty"].held_out_loss) == ["none", "× 1" + " (more errors)" * on_table]


@pytest.mark.parametrize(
    ("mistakes", "fewer", "expected"),
    [(200, 190, 0), (200, 160, 1), (6000, 5950, 0), (6000, 5600, 1)],
    ids=["4% of a small loss", "17% of a small loss", "0.002 of a large loss", "0.018 of a large loss"],
)
def test_a_sure_but_small_gain_on_classes_does_not_win(mistakes, fewer, expected):
    """At its best temperature, a model that is always equally sure has the entropy of its error rate as its loss."""

    def imputer(trial):
        wrong = np.arange(len(trial.held_out)) < (fewer if trial.multiple else mistakes)
        return Categorical(np.where(wrong[:, None], [0.1, 0.9], [0.9, 0.1]))

    trials = Trials(FoldFitter(imputer), Plan().splits(np.arange(40_000), 0, 1.0), np.zeros(40_000, dtype=int))
    decision = trials.choose_penalty([0, 1], Decision(), on_table=False)
    assert decision.multiple == expected
    assert list(decision.choices["penalty"].held_out_loss)[1] == ("× 1" if expected else "× 1 (gains too little)")


@pytest.mark.parametrize("on_table", [False, True])
@pytest.mark.parametrize(("error", "expected"), [(0.97, 0), (0.9, 1)])
def test_a_sure_but_small_gain_on_numbers_does_not_win(error, expected, on_table):
    def imputer(trial):
        return Gaussian.from_errors(np.full(len(trial.held_out), error if trial.multiple else 1.0), np.ones(1))

    trials = Trials(FoldFitter(imputer), Plan().splits(np.arange(100), 0, 1.0), np.zeros(100))
    assert trials.choose_penalty([0, 1], Decision(), on_table).multiple == expected


def test_the_winners_fits_serve_again_and_all_are_cached(monkeypatch):
    fits, original = [], NetworkImputer.__call__
    monkeypatch.setattr(NetworkImputer, "__call__", lambda self, split: fits.append(split) or original(self, split))
    first, again = (
        AMDataModule(blobs(), network, imputer={"epochs": 2, "lr": 0.1}, cache_dir="cache") for _ in range(2)
    )
    assert first.choices == again.choices
    assert len(fits) == 2 * len(first.choices["penalty"].held_out_loss) + 2
    np.testing.assert_array_equal(first.imputation.predictions, again.imputation.predictions)


def test_a_user_who_sets_the_amount_gets_it_whatever_the_folds_say():
    def strength(**options):
        data = AMDataModule(blobs(), network, batch_size=8, multiples=[0], rounds=1, imputer={"epochs": 1})
        trainer(callback := AMCallback(**options)).fit(Host(), datamodule=data)
        return max(float(value.max()) for value in callback.strengths().values())

    assert strength() == 0
    assert strength(floor=1) > 1e-3


def test_the_weights_learn_from_the_posterior_and_the_future_is_the_same_rows():
    rows, batches = mislabelled(), Batches()
    data = AMDataModule(rows, network, batch_size=40, multiples=[0.3], imputer={"epochs": 20})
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


@pytest.mark.parametrize(("multiples", "corrected"), [([0], False), (None, True)])
def test_a_tables_few_doubtful_labels_are_trained_on_as_given(multiples, corrected):
    inputs, truth = blobs(600).tensors
    inputs = inputs + 3 * torch.eye(3, 4)[truth]
    rows = TensorDataset(inputs, torch.where(torch.arange(600) % 40 == 0, (truth + 1) % 3, truth))
    data, seen = AMDataModule(rows, network, multiples=multiples, rounds=1, imputer={"epochs": 15}), []

    class Watcher(Callback):
        def on_train_batch_start(self, *_):
            seen.append(data.soft_targets is not None)

    trainer(Watcher(), max_steps=1).fit(AMModule(network()), datamodule=data)
    assert 0.01 < data.imputation.noise_rate < 0.05
    assert seen == [corrected]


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
    # All that is left is the floor.
    assert all(value.min() > 0.9 * value.max() > 0 for value in callback.strengths().values())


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


def test_mirror_images_are_not_tried_where_left_and_right_matter():
    options = {"batch_size": 16, "rounds": 1, "multiples": None, "imputer": {"epochs": 4}}
    tried = AMDataModule(bars(128, side_matters=True), flat, **options).choices["inputs"].held_out_loss
    assert len(tried) == 3
    assert not any("mirror" in name for name in tried)
    assert AMDataModule(bars(128), flat, inputs="observed", **options).choices == {}


def test_a_short_run_gets_no_warps():
    data = AMDataModule(bars(128), flat, batch_size=16, rounds=1, multiples=None, imputer={"epochs": 1})
    trainer(max_epochs=70, limit_train_batches=0).fit(AMModule(flat()), datamodule=data)  # 560 steps
    assert data.choices == {}


def test_rows_with_the_same_inputs_share_a_fold(monkeypatch):
    fits, original = [], NetworkImputer.__call__
    monkeypatch.setattr(NetworkImputer, "__call__", lambda self, split: fits.append(split) or original(self, split))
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
        ({"transform": "flip"}, "must be a function"),
        ({"transform": abs, "inputs": "observed"}, "unused"),
        ({"transform": lambda batch: batch.view(7)}, "transform fails on a batch"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        AMDataModule(blobs(), network, **options).setup("fit")
