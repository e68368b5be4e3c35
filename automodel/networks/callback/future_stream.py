"""An endless, resumable stream of future batches."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import lightning.pytorch as L

from automodel.errors import InputError
from automodel.networks.callback.future_source import FutureSource, training_loader
from automodel.networks.callback.isolation import forked_randomness, seed_generators
from automodel.seeds import derive_seed

_END = object()


class FutureStream:
    """Runs on across epochs, so that all of the future is seen even when λ is updated on few steps.

    Each batch is drawn under a seed of its own, so a few integers are enough to resume it.
    """

    def __init__(self, future: Any, seed: int) -> None:
        self._future = future
        self.state = {"seed": seed, "pass": 0, "position": 0, "epoch": 0}
        self._source: FutureSource | None = None
        self._training: Any = None
        self._batches: Iterator[Any] | None = None

    def open(self, trainer: L.Trainer) -> FutureSource:
        """Follow the training loader, which the trainer may have reloaded."""
        if self._source is None or self._training is not training_loader(trainer):
            with forked_randomness(self._seed(trainer, "open")):
                self._source = FutureSource(trainer, self._future)
            self._training, self._batches = training_loader(trainer), None
        return self._source

    def close(self) -> None:
        self._source = self._training = self._batches = None

    def _seed(self, trainer: L.Trainer, purpose: str) -> int:
        state = self.state
        return derive_seed(state["seed"], purpose, trainer.global_rank, state["pass"], state["position"])

    @contextmanager
    def next(self, trainer: L.Trainer) -> Iterator[Any]:
        """The next batch. Whatever is drawn to read it, or to use it, leaves the global generators as they were."""
        with forked_randomness(self._seed(trainer, "step"), trainer.strategy.root_device):
            yield self._next(trainer)

    def _next(self, trainer: L.Trainer) -> Any:
        source, state = self.open(trainer), self.state
        reloads = trainer.reload_dataloaders_every_n_epochs  # type: ignore[attr-defined]
        if reloads and state["position"] and state["epoch"] != trainer.current_epoch:
            self._start_next_pass()
        state["epoch"] = trainer.current_epoch
        batch = self._read(trainer, source)
        if batch is _END:
            self._start_next_pass()
            batch = self._read(trainer, source)
        if batch is _END:
            raise InputError(
                "The future loader gave no batch. It is empty, drop_last=True drops its only batch, or it can be read "
                "only once. Pass AMCallback(future=loader), with a loader that gives batches on every pass."
            )
        return batch

    def _start_next_pass(self) -> None:
        self.state["pass"] += 1
        self.state["position"], self._batches = 0, None

    def _read(self, trainer: L.Trainer, source: FutureSource) -> Any:
        """The next batch. A pass that has just been reopened is first replayed up to where it was left."""
        state, target = self.state, self.state["position"] + 1
        if self._batches is None:
            state["position"] = 0
        batch = _END
        while state["position"] < target:
            seed_generators(self._seed(trainer, "batch"))
            self._batches = self._batches or source.batches(state["pass"])
            batch = next(self._batches, _END)
            if batch is _END:
                break
            state["position"] += 1
        return batch
