from collections import namedtuple
from dataclasses import dataclass

import lightning.pytorch as L
import pytest
import torch
from lightning.pytorch.utilities import CombinedLoader
from torch.utils import data
from torch.utils.data import DataLoader, IterableDataset, Sampler

from automodel import AMCallback
from tests.toys import Host, assert_identical, assert_learned, blobs, loader, trainer

INPUTS, LABELS = blobs().tensors
ROWS = list(range(48))


class Recording(Host):
    """Its batches are row numbers, so that a test can see which rows each stream served."""

    def __init__(self, unpack=lambda batch: batch):
        super().__init__()
        self.unpack, seen = unpack, []
        self.note, self.seen = seen.append, lambda: seen  # Out of reach of the callback, which would undo the notes.

    def training_step(self, batch, batch_idx):
        rows = torch.as_tensor(self.unpack(batch))
        self.note(rows.tolist())
        return super().training_step((INPUTS[rows], LABELS[rows]), batch_idx)


def streams(make_loader, unpack=lambda batch: batch, future=None, **options):
    """The current and the future batches, after checking that the callback has not changed the current ones."""
    alone, callback = Recording(unpack), AMCallback(future, every=1)
    trainer(**options).fit(alone, make_loader())
    module = Recording(unpack)
    trainer(callback, **options).fit(module, make_loader())
    current, ahead = module.seen()[::2], module.seen()[1::2]
    assert current == alone.seen()
    assert_learned(callback.strengths())
    return current, ahead


def flat(batches):
    return sorted(row for batch in batches for row in batch)


class Stream(IterableDataset):
    def __iter__(self):
        worker = data.get_worker_info()
        return iter(ROWS if worker is None else ROWS[worker.id :: worker.num_workers])


class Cursor(IterableDataset):
    """Its own iterator, so that two readers of one object would share a position."""

    def __iter__(self):
        self.position = 0
        return self

    def __next__(self):
        if self.position == 48:
            raise StopIteration
        self.position += 1
        return self.position - 1


class Stateful(Sampler):
    """Buckets of neighbours, in an order that moves on with every pass."""

    def __init__(self):
        self.passes = 0

    def __len__(self):
        return 6

    def __iter__(self):
        self.passes += 1
        return iter([ROWS[8 * ((start + self.passes) % 6) :][:8] for start in range(6)])


class OwnLoader(DataLoader):
    def __init__(self, size):
        super().__init__(ROWS, batch_size=size, shuffle=True)


LOADERS = {
    "in order": lambda: DataLoader(ROWS, 8),
    "shuffled": lambda: DataLoader(ROWS, 8, shuffle=True),
    "own generator": lambda: DataLoader(ROWS, 8, shuffle=True, generator=torch.Generator().manual_seed(0)),
    "persistent workers": lambda: DataLoader(ROWS, 8, shuffle=True, num_workers=2, persistent_workers=True),
    "distributed sampler": lambda: DataLoader(ROWS, 8, sampler=data.DistributedSampler(ROWS, 1, 0)),
    "batch sampler": lambda: DataLoader(ROWS, batch_sampler=Stateful()),
    "already batched": lambda: DataLoader(torch.arange(48).view(6, 8), batch_size=None),
    "subclass": lambda: OwnLoader(8),
    "stream": lambda: DataLoader(Stream(), 8),
    "stream with workers": lambda: DataLoader(Stream(), 8, num_workers=2),
    "stream with a cursor": lambda: DataLoader(Cursor(), 8),
}


@pytest.mark.parametrize("kind", LOADERS)
def test_the_second_pass_covers_the_data_in_its_own_order(kind):
    current, future = streams(LOADERS[kind])
    assert flat(future[:6]) == flat(future[6:]) == ROWS
    assert future[:6] != future[6:]
    assert sum(now == ahead for now, ahead in zip(current, future, strict=True)) < 6


@pytest.mark.parametrize(
    "sampler",
    [lambda: data.SubsetRandomSampler(range(24)), lambda: data.WeightedRandomSampler([1] * 24 + [0] * 24, 48)],
    ids=["subset", "weighted"],
)
def test_rows_that_the_sampler_leaves_out_never_enter_the_future(sampler):
    _, future = streams(lambda: DataLoader(ROWS, 8, sampler=sampler()))
    assert max(flat(future)) < 24


def test_a_custom_batch_sampler_keeps_its_batches():
    current, future = streams(LOADERS["batch sampler"])
    assert sorted(future) == sorted(current)


@dataclass
class Batch:
    rows: torch.Tensor


Pair = namedtuple("Pair", ["rows", "note"])


@pytest.mark.parametrize(
    ("collate", "unpack"),
    [
        (lambda rows: {"rows": torch.tensor(rows), "note": "text"}, lambda batch: batch["rows"]),
        (lambda rows: Batch(torch.tensor(rows)), lambda batch: batch.rows),
        (lambda rows: Pair(torch.tensor(rows), None), lambda batch: batch.rows),
    ],
    ids=["dict", "dataclass", "named tuple"],
)
def test_any_batch(collate, unpack):
    assert flat(streams(lambda: DataLoader(ROWS, 8, collate_fn=collate), unpack)[1][:6]) == ROWS


@pytest.mark.parametrize(("mode", "steps"), [(None, 5), ("min_size", 1), ("max_size", 5)])
def test_combined_loaders(mode, steps):
    def make():
        parts = {"long": DataLoader(ROWS[:40], 8), "short": DataLoader(ROWS[40:], 8)}
        return CombinedLoader(parts, mode) if mode else parts

    def unpack(batch):
        return torch.cat([part for part in batch.values() if part is not None])

    current, future = streams(make, unpack, max_epochs=4)
    assert len(future) == 4 * steps
    assert list(map(len, future)) == list(map(len, current))
    assert future != current


def test_a_given_future_keeps_its_order_and_runs_on_across_epochs():
    assert streams(LOADERS["in order"], future=DataLoader(ROWS[:10], 2))[1] == [
        [2 * (i % 5), 2 * (i % 5) + 1] for i in range(12)
    ]


def test_the_given_loader_comes_before_the_datamodules_future():
    class Data(L.LightningDataModule):
        def train_dataloader(self):
            return DataLoader(ROWS[:16], 8)

        def future_dataloader(self):
            return DataLoader([20, 21], 2)

    assert flat(streams(Data)[1]) == [20] * 4 + [21] * 4
    assert flat(streams(Data, future=DataLoader([30], 1))[1]) == [30] * 4


def test_the_training_loader_may_be_given_as_the_future():
    shared, module = LOADERS["persistent workers"](), Recording()
    trainer(AMCallback(shared, every=1), max_epochs=1).fit(module, shared)
    assert flat(module.seen()[::2]) == flat(module.seen()[1::2]) == ROWS


def test_the_second_pass_follows_a_reloaded_loader():
    class Curriculum(L.LightningDataModule):
        def train_dataloader(self):
            return DataLoader(ROWS[24 * self.trainer.current_epoch :][:24], 8)

    future = streams(Curriculum, reload_dataloaders_every_n_epochs=1)[1]
    assert (flat(future[:3]), flat(future[3:])) == (ROWS[:24], ROWS[24:])


def test_future_batches_pass_through_the_transfer_hooks():
    class Hooked(Recording):
        def on_before_batch_transfer(self, batch, dataloader_idx):
            return {"rows": batch}

        def transfer_batch_to_device(self, batch, device, dataloader_idx):
            return Batch(batch["rows"])

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch.rows % 5

    module = Hooked()
    trainer(AMCallback(every=1)).fit(module, DataLoader(ROWS, 8))
    assert max(flat(module.seen()[1::2])) == 4


class ReadOnce(IterableDataset):
    def __init__(self):
        self.rows = (row for row in ROWS)

    def __iter__(self):
        return self.rows


class Endless(Sampler):
    def __iter__(self):
        while True:
            yield from ROWS


@pytest.mark.parametrize(
    "make",
    [lambda: (ROWS[start : start + 8] for start in range(0, 48, 8)), lambda: DataLoader(ReadOnce(), 8),
     lambda: DataLoader(ROWS, 8, sampler=Endless()), lambda: DataLoader(ROWS, 64, shuffle=True)],
    ids=["generator", "one-shot stream", "endless sampler", "one batch"],
)  # fmt: skip
def test_without_an_independent_pass_it_asks_for_a_future(make):
    module = Recording()
    with pytest.raises(ValueError, match=r"independent second pass.*future="):
        trainer(AMCallback(), max_steps=6).fit(module, make())
    assert_identical(module.state_dict(), Recording().state_dict())
    assert streams(make, future=DataLoader(ROWS[:4], 4), max_steps=6, max_epochs=6)[1][0] == ROWS[:4]


@pytest.mark.parametrize("is_stream", [False, True])
def test_a_run_of_one_batch_needs_no_length_of_the_dataset(is_stream):
    if is_stream:
        data = DataLoader(type("Rows", (IterableDataset,), {"__iter__": lambda self: iter(blobs())})(), 8)
    else:
        data = DataLoader(type("Rows", (), {"__getitem__": lambda self, row: blobs()[row]})(), 8, sampler=range(8))
    trainer(callback := AMCallback(), fast_dev_run=True).fit(Host(), data)
    assert callback.strengths()


def test_an_empty_future_is_an_error():
    with pytest.raises(ValueError, match="gave no batch"):
        trainer(AMCallback(loader(4, drop_last=True))).fit(Host(), loader())


@pytest.mark.parametrize("length", [48, 10**12])
def test_an_endless_sampler_that_states_a_length(length):
    class Stated(Endless):
        def __len__(self):
            return length

    current, future = streams(lambda: DataLoader(ROWS, 8, sampler=Stated()), max_steps=6)
    assert len(flat(future)) == 48
    assert future != current


def test_a_loader_that_keeps_its_own_iterator_is_refused():
    shared = DataLoader(ROWS, 8)
    shared.iterator = iter(shared)
    with pytest.raises(ValueError, match="keeps an iterator"):
        trainer(AMCallback()).fit(Recording(), shared)


def test_validation_and_the_future_may_share_persistent_workers():
    class Validating(Recording):
        def validation_step(self, batch, batch_idx):
            validated.extend(batch.tolist())

    validated, module, shared = [], Validating(), DataLoader(ROWS, 8, num_workers=1, persistent_workers=True)
    fitter = trainer(AMCallback(shared, every=1), max_epochs=1, val_check_interval=0.5, num_sanity_val_steps=0)
    fitter.fit(module, DataLoader(ROWS, 8), shared)
    assert validated == 2 * ROWS
    assert flat(module.seen()[1::2]) == ROWS


@pytest.mark.parametrize("where", ["step", "loader"])
def test_one_batch_an_epoch_has_a_future_if_it_draws_new_windows(where):
    def windows(rows):
        return torch.as_tensor(rows)[torch.randint(48, (8,))]

    module, callback = Recording(windows) if where == "step" else Recording(), AMCallback(every=1)
    trainer(callback, max_epochs=8).fit(module, DataLoader(ROWS, 48, collate_fn=None if where == "step" else windows))
    assert_learned(callback.strengths())


def test_the_floor_follows_the_length_of_a_reloaded_loader():
    class Growing(L.LightningDataModule):
        def train_dataloader(self):
            return DataLoader([0] * 8 * (2 if self.trainer.current_epoch == 0 else 32), 8)

        def future_dataloader(self):
            return DataLoader([1] * 8, 8)

    # The weights stand still and every gap is the same, so the floor tends to 1 / √(steps in an epoch) of it.
    floors = []
    for epochs in (1, 2):
        module, callback = Recording(), AMCallback(every=1, lr=0, floor=1)
        module.make_optimizer = lambda parameters: torch.optim.SGD(parameters, lr=0)
        trainer(callback, max_epochs=epochs, reload_dataloaders_every_n_epochs=1).fit(module, Growing())
        floors.append(callback.strengths()["net.0.weight"].mean())
    assert floors[1] / floors[0] == pytest.approx(1 / 4, rel=0.01)
