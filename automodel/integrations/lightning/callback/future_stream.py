"""Endless, resumable streams of future batches."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import lightning.pytorch as L

from automodel.errors import InputError
from automodel.estimation.internals import combination_mode, training_loader
from automodel.fitting.randomness import RandomState, forked_randomness, seed_generators
from automodel.integrations.lightning.callback.second_pass import independent, set_epoch
from automodel.integrations.lightning.protocols import HasFuture
from automodel.seeds import derive_seed

Passes = Callable[[int], Iterator[Any]]  # from the number of a pass to its batches

_END = object()


class Cursor:
    """A place in an endless row of passes, so that all of the future is seen even when λ is updated on few steps.

    Each batch is drawn under a seed of its own, so the few integers in `state` are enough to resume it.
    """

    def __init__(self, seed: int = 0) -> None:
        self.state = {"seed": seed, "pass": 0, "position": 0, "epoch": 0}
        self._batches: Iterator[Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """An open pass cannot be copied, and a copy can replay it."""
        closed = object.__new__(type(self))
        vars(closed).update(vars(self))
        closed.close()
        return vars(closed)

    def seed(self, purpose: str, rank: int) -> int:
        """A seed that belongs to this place."""
        state = self.state
        return derive_seed(state["seed"], purpose, rank, state["pass"], state["position"])

    def close(self) -> None:
        """Let go of the loader and its workers. The place is kept."""
        self._batches = None

    def start_next_pass(self) -> None:
        """Leave the rest of this pass unread."""
        self.state["pass"] += 1
        self.state["position"], self._batches = 0, None

    def read(self, passes: Passes, rank: int) -> Any:
        """The next batch. It seeds the global generators, so call it inside `forked_randomness`."""
        batch = self._read(passes, rank)
        if batch is _END:
            self.start_next_pass()
            batch = self._read(passes, rank)
        if batch is _END:
            raise InputError(
                "The future loader gave no batch. It is empty, drop_last=True drops its only batch, or it can be read "
                "only once. Pass AMCallback(future=loader), with a loader that gives batches on every pass."
            )
        return batch

    def _read(self, passes: Passes, rank: int) -> Any:
        """A pass that has just been reopened is first replayed up to where it was left."""
        state, target = self.state, self.state["position"] + 1
        if self._batches is None:
            state["position"] = 0
        batch = _END
        while state["position"] < target:
            seed_generators(self.seed("batch", rank))
            self._batches = self._batches or passes(state["pass"])
            batch = next(self._batches, _END)
            if batch is _END:
                break
            state["position"] += 1
        return batch


class FutureStream(Cursor):
    """The future under a Trainer: the loader that was given, else the datamodule's, else the training data again."""

    def __init__(self, future: Any = None) -> None:
        super().__init__()
        self._future, self.is_second_pass = future, False
        self._training: Any = None
        self._loaders: Any = None

    def open(self, trainer: L.Trainer) -> None:
        """Follow the training loader, which the trainer may have reloaded."""
        if self._training is not training_loader(trainer):
            self.close()
            with forked_randomness(self.seed("open", trainer.global_rank)):
                self._loaders = self._find_loaders(trainer)
            self._training = training_loader(trainer)

    def _find_loaders(self, trainer: L.Trainer) -> Any:
        """One or several, whose batches are put together as the trainer puts together the training batches."""
        training, data = training_loader(trainer), trainer.datamodule  # type: ignore[attr-defined]
        future = data.future_dataloader() if self._future is None and isinstance(data, HasFuture) else self._future
        self.is_second_pass = future is None
        future = training if future is None else future
        # The trainer's own class, because there is one for each of Lightning's two import names.
        combined = type(training)
        iterables, like = (future.iterables, future) if isinstance(future, combined) else (future, training)
        loaders = combined(iterables, combination_mode(like))
        loaders.flattened = [independent(part, training.flattened, trainer.world_size) for part in loaders.flattened]
        return loaders

    def _pass(self, index: int) -> Iterator[Any]:
        for loader in self._loaders.flattened:
            set_epoch(loader, index)
        return (batch for batch, _, _ in self._loaders)

    def close(self) -> None:
        super().close()
        self._loaders = self._training = None

    @contextmanager
    def next(self, trainer: L.Trainer) -> Iterator[Any]:
        """The next batch. Whatever is drawn to read it, or to use it, leaves the global generators as they were."""
        with forked_randomness(self.seed("step", trainer.global_rank), trainer.strategy.root_device):
            self.open(trainer)
            reloads = trainer.reload_dataloaders_every_n_epochs  # type: ignore[attr-defined]
            if reloads and self.state["position"] and self.state["epoch"] != trainer.current_epoch:
                self.start_next_pass()
            self.state["epoch"] = trainer.current_epoch
            yield self.read(self._pass, trainer.global_rank)


class PairedStream:
    """The current batch again, under the same dropout masks, so that only its targets differ."""

    def __init__(self, paired_batch: Callable[[], Any], trainer: L.Trainer) -> None:
        self._paired_batch, self._before_step = paired_batch, RandomState(trainer.strategy.root_device)

    @contextmanager
    def next(self, trainer: L.Trainer) -> Iterator[Any]:
        """The future batch. Afterwards the global generators go on as if it had not been used."""
        now = RandomState(trainer.strategy.root_device)
        self._before_step.restore()
        try:
            yield self._paired_batch()
        finally:
            now.restore()
