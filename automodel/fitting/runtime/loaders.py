"""Loaders over `Rows`, whose order depends on the seed and the epoch alone, so that a resumed run repeats it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler

from automodel.fitting.rows import Rows
from automodel.imputation.weights import drawn_rows
from automodel.seeds import derive_seed

Relabel = Callable[[int], Tensor]
Serve = Callable[[list[Any], Tensor, int], Any]  # from a batch, its rows' places and a seed, to another batch
Finish = Callable[[list[Any]], Any]  # from a batch as a pair, to the form of the user's rows


class _EpochRows:
    """The rows, with targets that may be drawn anew for each epoch."""

    def __init__(self, rows: Rows, with_places: bool) -> None:
        self.rows, self.with_places = rows, with_places

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> tuple[Any, Tensor]:
        return self.rows[index]

    def __getitems__(self, indices: Sequence[int]) -> list[Any]:
        batch = self.rows.__getitems__(indices)
        return [*batch, torch.as_tensor(indices)] if self.with_places else batch


class _EpochSampler(DistributedSampler[int]):
    """A `DistributedSampler` even on one device: Lightning then sets its epoch, and never replaces it."""

    def __init__(self, rows: _EpochRows, seed: int, world: tuple[int, int], relabel: Relabel | None) -> None:
        super().__init__(rows, *world, seed=seed)  # type: ignore[arg-type]
        self.rows, self.relabel, self.finished = rows, relabel, False

    def __iter__(self) -> Iterator[int]:
        places, weights = super().__iter__(), self.rows.rows.weights
        if weights is not None:
            drawn = drawn_rows(weights, np.random.default_rng(derive_seed(self.seed, "weights", self.epoch)))
            places = iter(drawn[list(places)].tolist())
        yield from places
        self.finished = True

    def set_epoch(self, epoch: int) -> None:
        super().set_epoch(epoch)
        self.finished = False
        if self.relabel is not None:
            rows = self.rows.rows
            self.rows.rows = replace(rows, targets=self.relabel(epoch).to(rows.targets).view_as(rows.targets))


class _SeededLoader(DataLoader[Any]):
    """Starting a pass draws the workers' seeds. Here they follow from the epoch, and cost the global stream nothing."""

    serve: Serve | None = None

    def __iter__(self) -> Any:
        sampler: Any = self.sampler
        if isinstance(sampler, _EpochSampler) and sampler.finished:
            sampler.set_epoch(sampler.epoch + 1)  # In a plain loop, nobody else does.
        if self.generator is not None and isinstance(sampler, _EpochSampler):
            self.generator.manual_seed(derive_seed(sampler.seed, sampler.rank, sampler.epoch))
        batches = super().__iter__()
        if (serve := self.serve) is None:
            return batches
        # Here and not in a worker, which has no device and runs ahead of the step.
        return (
            serve(batch, places, derive_seed(sampler.seed, "serve", sampler.rank, sampler.epoch, index))
            for index, (*batch, places) in enumerate(batches)
        )


def shuffled_loader(
    rows: Rows,
    batch_size: int,
    seed: int,
    *,
    world: tuple[int, int] = (1, 0),
    epoch: int = 0,
    relabel: Relabel | None = None,
    serve: Serve | None = None,
    finish: Finish | None = None,
    num_workers: int = 0,
) -> DataLoader[Any]:
    """Full batches only: a last batch of one row is noisy, and BatchNorm fails on it. `world` is (size, rank)."""
    dataset = _EpochRows(rows, with_places=serve is not None)
    sampler = _EpochSampler(dataset, seed, world, relabel)
    sampler.set_epoch(epoch)
    loader = _SeededLoader(
        dataset,  # type: ignore[arg-type]
        batch_size=min(batch_size, len(sampler)),
        sampler=sampler,
        drop_last=True,
        collate_fn=finish if finish and serve is None else _already_collated,
        num_workers=_workers(rows, num_workers),
        # A relabelled loader is the future, whose stream seeds the global generator for it.
        generator=torch.Generator() if relabel is None else None,
    )
    loader.serve = serve
    return loader


def ordered_loader(rows: Rows, batch_size: int, num_workers: int = 0, finish: Finish | None = None) -> DataLoader[Any]:
    """All the rows, in their own order."""
    workers = _workers(rows, num_workers)
    return DataLoader(
        rows,  # type: ignore[arg-type]
        batch_size=batch_size,
        collate_fn=finish or _already_collated,
        num_workers=workers,
        generator=torch.Generator(),
    )


def indexed_batches(rows: Rows, batches: Iterable[Any], num_workers: int = 0) -> Iterable[Any]:
    """A batch for each array of places."""
    if not _workers(rows, num_workers):
        return map(rows.__getitems__, batches)
    return DataLoader(rows, batch_sampler=batches, collate_fn=_already_collated, num_workers=num_workers)  # type: ignore[arg-type]


def _workers(rows: Rows, requested: int) -> int:
    """Indexing a tensor is faster than asking another process to."""
    return requested if rows.inputs is None else 0


def _already_collated(batch: Any) -> Any:
    return batch
