"""Finding the future: the loader that was given, else the datamodule's, else a second pass over the training data."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import lightning.pytorch as L
from lightning.fabric.utilities.data import sized_len
from torch.utils.data import DataLoader, IterableDataset, SequentialSampler

from automodel.errors import InputError
from automodel.estimation.internals import combination_mode, training_loader
from automodel.integrations.lightning.callback.second_pass import no_second_pass, second_pass, set_epoch, unshared
from automodel.integrations.lightning.protocols import HasFuture


def separate_future(trainer: L.Trainer, given: Any) -> Any:
    """The loader that was given, else the datamodule's, else None."""
    datamodule = trainer.datamodule  # type: ignore[attr-defined]
    return datamodule.future_dataloader() if given is None and isinstance(datamodule, HasFuture) else given


class FutureSource:
    """One or several loaders, whose batches are put together as the trainer puts together the training batches.

    Attributes:
        is_second_pass: Whether the future is the training data again.
        is_one_batch: Whether it is also a single batch of all the rows, and so may always equal the present.
    """

    def __init__(self, trainer: L.Trainer, future: Any) -> None:
        training, future = training_loader(trainer), separate_future(trainer, future)
        self.is_second_pass = future is None
        self.is_one_batch = future is None and trainer.num_training_batches == 1 and _is_whole_data(training)
        future = training if future is None else future
        # The trainer's own class, because there is one for each of Lightning's two import names.
        combined = type(training)
        iterables, like = (future.iterables, future) if isinstance(future, combined) else (future, training)
        self._combined = combined(iterables, combination_mode(like))
        self._combined.flattened = [
            independent(loader, training.flattened, trainer.world_size) for loader in self._combined.flattened
        ]

    def batches(self, pass_index: int) -> Iterator[Any]:
        """One pass."""
        for loader in self._combined.flattened:
            set_epoch(loader, pass_index)
        return (batch for batch, _, _ in self._combined)


def _is_whole_data(training: Any) -> bool:
    """A sampler that draws only some rows, or draws with replacement, gives another batch each time."""
    return all(
        isinstance(loader, DataLoader)
        and sized_len(loader) == 1
        and not getattr(loader.sampler, "replacement", False)
        and (loader.batch_size or 0) >= (sized_len(loader.dataset) or math.inf)
        for loader in training.flattened
    )


def independent(loader: Any, training: list[Any], world_size: int) -> Iterable[Any]:
    """`loader`, in a form that can be read without disturbing the training loaders."""
    if isinstance(loader, Iterator) or not isinstance(loader, Iterable):
        if any(loader is other for other in training):
            raise no_second_pass("it is an iterator, which can be read only once")
        raise InputError(
            f"The future must be a loader that can be read many times, not a {type(loader).__name__}. "
            "Pass a DataLoader whose batches look like the training batches."
        )
    dataset = getattr(loader, "dataset", None)
    shares_stream = isinstance(dataset, IterableDataset) and any(
        dataset is getattr(other, "dataset", None) for other in training
    )
    same_on_every_rank = world_size > 1 and type(getattr(loader, "sampler", None)) is SequentialSampler
    if shares_stream or same_on_every_rank or any(loader is other for other in training):
        return second_pass(loader)
    return unshared(loader)
