"""What a datamodule that has tried the penalty on held-out folds tells the callback."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import lightning.pytorch as L

from automodel.estimation.learner import PenaltyLearner
from automodel.estimation.options import Options
from automodel.fitting.randomness import RandomState


@dataclass(frozen=True)
class Guidance:
    """`multiple` scales the learned penalty. `paired_batch` gives the batch just served, with its future targets."""

    multiple: float
    paired_batch: Callable[[], Any] | None

    def steer(self, learner: PenaltyLearner) -> None:
        """Set the learner up as the folds' trials were."""
        learner.multiple, learner.paired, learner.floor_height = self.multiple, self.paired_batch is not None, 1.0


def find_guidance(trainer: L.Trainer, options: Options) -> Guidance | None:
    """That of the trainer's datamodule, unless the user has said how much penalty there is."""
    offer = getattr(trainer.datamodule, "penalty_guidance", None)  # type: ignore[attr-defined]
    return offer() if offer is not None and options.leaves_amount_open else None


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
