"""The future of a datamodule that has a posterior."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import lightning.pytorch as L

from automodel.fitting.randomness import RandomState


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
