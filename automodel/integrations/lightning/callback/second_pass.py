"""A second, separately shuffled pass over the training data, which does not disturb the first.

The loaders made here draw on the global generators, which `FutureStream` forks and seeds.
"""

import copy
from collections.abc import Iterable, Iterator, Sized
from itertools import chain, islice
from typing import Any

import numpy as np
import torch
from torch.utils import data
from torch.utils.data import BatchSampler, DataLoader, IterableDataset

from automodel.errors import InputError
from automodel.estimation.internals import loader_with

# The order that these give carries no meaning, so their rows may be dealt into new batches.
ORDERLESS_SAMPLERS = (
    data.SequentialSampler,
    data.RandomSampler,
    data.SubsetRandomSampler,
    data.WeightedRandomSampler,
    data.DistributedSampler,
    list,
    range,
)
SHUFFLE_BUFFER = 32  # batches
LEAST_SHUFFLED = 10_000  # of a sampler's draws at a time, or as many as the data has rows


def independent(loader: Any, training: list[Any], world_size: int) -> Iterable[Any]:
    """`loader`, in a form that can be read without disturbing the training loaders."""
    is_training = any(loader is other for other in training)
    if isinstance(loader, Iterator) or not isinstance(loader, Iterable):
        if is_training:
            raise no_second_pass("it is an iterator, which can be read only once")
        raise InputError(
            f"The future must be a loader that can be read many times, not a {type(loader).__name__}. "
            "Pass a DataLoader whose batches look like the training batches."
        )
    dataset = getattr(loader, "dataset", None)
    shares_data = any(dataset is getattr(other, "dataset", None) for other in training)
    same_on_every_rank = world_size > 1 and type(getattr(loader, "sampler", None)) is data.SequentialSampler
    if is_training or same_on_every_rank or (shares_data and isinstance(dataset, IterableDataset)):
        return second_pass(loader)
    return _unshared(loader)


def second_pass(loader: Iterable[Any]) -> Iterable[Any]:
    """A loader of the same rows in another order, which shares no position or worker with this one."""
    if not isinstance(loader, DataLoader):
        raise no_second_pass(f"it comes from a {type(loader).__name__}, which is not a DataLoader")
    own = ("dataset", "sampler", "batch_sampler")
    extras = (value for name, value in vars(_with(loader)).items() if name not in own)
    if any(isinstance(value, Iterator) for value in extras):
        raise no_second_pass(f"its {type(loader).__name__} keeps an iterator, which two readers would share")
    if isinstance(loader.dataset, IterableDataset):
        return _ShuffledStream(_with(loader, dataset=_copy_of_stream(loader.dataset)))
    sampler = _copy_of_sampler(loader)
    if not isinstance(sampler, Sized) or not isinstance(getattr(sampler, "sampler", sampler), Sized):
        raise no_second_pass("its sampler has no length, so its order cannot be shuffled")
    chunk = max(LEAST_SHUFFLED, len(loader.dataset) if isinstance(loader.dataset, Sized) else 0)
    if loader.batch_sampler is None:
        return _with(loader, sampler=_Shuffled(sampler, chunk))
    if type(sampler) is BatchSampler and type(sampler.sampler) in ORDERLESS_SAMPLERS:
        sampler.sampler = _Shuffled(sampler.sampler, chunk)
        return _with(loader, sampler=sampler.sampler, batch_sampler=sampler)
    # Any other sampler may build its batches with care, by length or by class, so they are kept whole.
    return _with(loader, sampler=None, batch_sampler=_Shuffled(sampler, chunk))


def _unshared(loader: Iterable[Any]) -> Iterable[Any]:
    """The same loader in the same order, without its generator and persistent workers, which others may use too."""
    if not isinstance(loader, DataLoader) or (loader.generator is None and not loader.persistent_workers):
        return loader
    if isinstance(loader.dataset, IterableDataset) or loader.generator is None:
        return _with(loader)
    sampler = _copy_of_sampler(loader)
    if loader.batch_sampler is None:
        return _with(loader, sampler=sampler)
    return _with(loader, sampler=getattr(sampler, "sampler", None), batch_sampler=sampler)


def no_second_pass(reason: str) -> InputError:
    """The refusal, with its remedy."""
    return InputError(
        f"AMCallback cannot make an independent second pass over the training data: {reason}. "
        "Pass AMCallback(future=loader), with a separate loader whose batches look like the training batches."
    )


def set_epoch(source: object, epoch: int) -> None:
    """Tell a loader's samplers, or a sampler and the one that it wraps, which pass this is."""
    outer = [source, getattr(source, "batch_sampler", None)]
    found = {id(part): part for item in outer for part in (item, getattr(item, "sampler", None))}
    for part in found.values():
        if callable(tell := getattr(part, "set_epoch", None)):
            tell(epoch)


class _Shuffled:
    """A sampler's draws in a new order. It reads only as many as the sampler states, since some never end."""

    def __init__(self, inner: Any, chunk: int) -> None:
        self.inner, self.chunk = inner, chunk

    def set_epoch(self, epoch: int) -> None:
        set_epoch(self.inner, epoch)

    def __len__(self) -> int:
        return len(self.inner)

    def __iter__(self) -> Iterator[Any]:
        draws = islice(self.inner, len(self.inner))
        chunks = iter(lambda: _in_random_order(list(islice(draws, self.chunk))), [])
        # The first chunk is drawn now, under the seed that the pass starts with.
        return chain(next(chunks, []), chain.from_iterable(chunks))


def _in_random_order(items: list[Any]) -> list[Any]:
    return [items[index] for index in torch.randperm(len(items)).tolist()]


class _ShuffledStream:
    """Without the buffer, a stream with a fixed order would pair each batch with itself."""

    def __init__(self, loader: DataLoader[Any]) -> None:
        self.loader = loader

    def __iter__(self) -> Iterator[Any]:
        buffer = []
        for batch in self.loader:
            buffer.append(batch)
            if len(buffer) == SHUFFLE_BUFFER:
                yield buffer.pop(int(torch.randint(len(buffer), ())))
        yield from _in_random_order(buffer)


def _with(loader: DataLoader[Any], **changes: Any) -> DataLoader[Any]:
    return loader_with(loader, **changes, generator=None, persistent_workers=False)


def _copy_of_sampler(loader: DataLoader[Any]) -> Any:
    sampler = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    inner = getattr(sampler, "sampler", None)
    sources = [loader.dataset, *(getattr(part, "data_source", None) for part in (sampler, inner))]
    try:
        clone = copy.deepcopy(sampler, {id(source): source for source in sources})
    except Exception as error:  # Whatever the user's class raises.
        raise no_second_pass(f"its sampler cannot be copied ({error})") from error
    for part in (clone, getattr(clone, "sampler", None)):
        if type(part) in ORDERLESS_SAMPLERS and hasattr(part, "generator"):
            vars(part)["generator"] = None
    return clone


def _copy_of_stream(dataset: IterableDataset[Any]) -> IterableDataset[Any]:
    """A copy has its own cursor. A generator, open file or queue cannot be copied, and two readers would split it."""
    arrays = [value for value in vars(dataset).values() if isinstance(value, torch.Tensor | np.ndarray)]
    try:
        return copy.deepcopy(dataset, {id(array): array for array in arrays})
    except Exception as error:  # Whatever the user's class raises.
        raise no_second_pass(
            f"its iterable dataset cannot be copied, and may be readable only once ({error})"
        ) from error
