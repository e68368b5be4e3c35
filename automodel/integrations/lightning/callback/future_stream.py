"""An endless, resumable stream of future batches."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import lightning.pytorch as L

from automodel.errors import InputError
from automodel.estimation.internals import training_loader
from automodel.fitting.randomness import forked_randomness, seed_generators
from automodel.integrations.lightning.callback.future_source import FutureSource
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
    """The future of a Lightning Trainer."""

    def __init__(self, future: Any, seed: int) -> None:
        super().__init__(seed)
        self._future = future
        self._source: FutureSource | None = None
        self._training: Any = None

    def open(self, trainer: L.Trainer) -> FutureSource:
        """Follow the training loader, which the trainer may have reloaded."""
        if self._source is None or self._training is not training_loader(trainer):
            self.close()
            with forked_randomness(self.seed("open", trainer.global_rank)):
                self._source = FutureSource(trainer, self._future)
            self._training = training_loader(trainer)
        return self._source

    def close(self) -> None:
        super().close()
        self._source = self._training = None

    @contextmanager
    def next(self, trainer: L.Trainer) -> Iterator[Any]:
        """The next batch. Whatever is drawn to read it, or to use it, leaves the global generators as they were."""
        with forked_randomness(self.seed("step", trainer.global_rank), trainer.strategy.root_device):
            source, state = self.open(trainer), self.state
            reloads = trainer.reload_dataloaders_every_n_epochs  # type: ignore[attr-defined]
            if reloads and state["position"] and state["epoch"] != trainer.current_epoch:
                self.start_next_pass()
            state["epoch"] = trainer.current_epoch
            yield self.read(source.batches, trainer.global_rank)
