"""Steering the amount of penalty by a validation figure.

The evidence of overfitting is that training has improved since the best validation figure and validation has not. Each
curve is compared only with its own past, so the two may be different quantities, in any unit, with or without dropout.
"""

import math
from dataclasses import dataclass

SMOOTHING = 0.1  # Both curves are averaged over this share of the steps so far.
VALIDATION_RISE, TRAINING_FALL = 0.01, 0.15  # the least changes that count, as shares of each figure
FIRST_MULTIPLE, LARGEST_MULTIPLE = 0.2, 3.0
SPEED = 16.0  # The multiple changes as this power of the steps so far, and by at most e at one check.


@dataclass
class Steering:
    """The multiple of the penalty, and what it remembers of the curves. No rate depends on the planned length of a run.

    Attributes:
        multiple: How many times the learned λ is applied. It starts at 0.
        peak: The largest multiple so far.
    """

    multiple: float = 0.0
    peak: float = 0.0
    step: int = 0
    validation: float = math.inf
    training: float = math.inf
    best_validation: float = math.inf
    training_at_best: float = math.inf

    def observe(self, step: int, validation: float, training: float) -> None:
        """Take a validation figure (lower is better) and the mean training loss since the last one."""
        if step <= self.step or not math.isfinite(validation + training):
            return
        elapsed, previous_training = (step - self.step) / step, self.training
        weight = min(1.0, elapsed / SMOOTHING)
        self.validation = _toward(self.validation, validation, weight)
        self.training, self.step = _toward(self.training, training, weight), step
        if improved := self.validation < self.best_validation:
            self.best_validation, self.training_at_best = self.validation, self.training

        factor = math.exp(min(1.0, SPEED * elapsed))
        worse = self.validation > self.best_validation + VALIDATION_RISE * abs(self.best_validation)
        closer_fit = self.training < self.training_at_best - TRAINING_FALL * abs(self.training_at_best)
        # A training loss that has turned upward shows a penalty at work, which needs time and not more strength.
        if worse and closer_fit and self.training < previous_training:
            self.multiple = min(max(self.multiple * factor, FIRST_MULTIPLE), LARGEST_MULTIPLE)
        elif improved or self.training > self.training_at_best:
            self.multiple = self.multiple / factor if self.multiple / factor > FIRST_MULTIPLE / 4 else 0.0
        self.peak = max(self.peak, self.multiple)


def _toward(average: float, value: float, weight: float) -> float:
    return value if weight == 1 else average + weight * (value - average)
