"""Noticing that a batch of new rows is unlike the training rows, from the model's predictions alone.

Each prediction gives a few signals, such as how unsure the model is. A batch is unlike the training rows if far more
of its rows exceed some value of a signal than did out of fold. "Far more" has a part that shrinks as the batch grows,
for chance, and a part that does not, since the final model is never quite like its imputers.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from automodel.arrays import Array
from automodel.uncertainty.several import as_two_classes

FEWEST_ROWS = 50  # in a batch that is judged
FALSE_ALARMS = 0.001  # by chance alone, at most
LEAST_EXCESS = 0.1  # as a share of the batch's rows, beyond chance
PROBABILITY_SLACK = 0.05
NUMBER_SLACK = 0.25  # standard deviations of the target


def _class_signals(probabilities: Array) -> Array:
    """How unsure the model is, and whether each class is the likeliest. Being surer than the imputers is no signal."""
    second, first = np.partition(probabilities, -2, axis=1)[:, -2:].T[:, :, None]
    leads = probabilities - np.where(probabilities == first, second, first)
    return np.hstack([1 - first, (leads / 2).clip(-PROBABILITY_SLACK, PROBABILITY_SLACK)])


def _label_signals(probabilities: Array) -> Array:
    return np.hstack([_class_signals(as_two_classes(column)) for column in probabilities.T])


def _number_signals(numbers: Array) -> Array:
    return np.column_stack([numbers, -numbers])


SIGNALS: dict[str, tuple[Callable[[Array], Array], str]] = {
    "classes": (_class_signals, "the model is far less sure of them, or predicts one class far more often"),
    "labels": (_label_signals, "the model is far less sure of a label, or predicts it far more or less often"),
    "numbers": (_number_signals, "their predictions are much higher, lower or more spread out"),
}


@dataclass(frozen=True, eq=False)
class UsualPredictions:
    """What the out-of-fold predictions were like: `shares` of `rows` rows were within a slack of passing `limits`."""

    kind: str
    limits: Array
    shares: Array
    rows: int

    @classmethod
    def of(cls, kind: str, predictions: Array, slack: float | Array = PROBABILITY_SLACK) -> Self:
        """`slack` is a change in a signal that is too small to matter."""
        signals = SIGNALS[kind][0](predictions.astype(np.float64))
        deciles = np.quantile(signals, np.linspace(0, 1, 11), axis=0)
        return cls(kind, deciles + slack, _shares_over(signals, deciles), len(predictions))

    @classmethod
    def of_numbers(cls, predictions: Array, targets: Array) -> Self:
        """For one number or several. The least slack is for a target that never varies."""
        spread = np.maximum(targets.std(axis=0), 1e-4 * np.abs(targets).max(axis=0) + 1e-12)
        return cls.of("numbers", predictions, np.tile(NUMBER_SLACK * spread, 2))

    def unlike(self, predictions: Array) -> str | None:
        """The warning for a batch with these predictions, if it deserves one."""
        if len(predictions) < FEWEST_ROWS:
            return None
        signals, reason = SIGNALS[self.kind]
        excess = _shares_over(signals(predictions.astype(np.float64)), self.limits) - self.shares
        # Hoeffding's bound, over all the shares at once.
        chance = np.sqrt(np.log(excess.size / FALSE_ALARMS) / 2 * (1 / len(predictions) + 1 / self.rows))
        if excess.max() <= LEAST_EXCESS + chance:
            return None
        return (
            f"These {len(predictions)} rows are unlike the training rows: {reason}. Unless you picked them so, their "
            "predictions may be worse, and their sets or intervals may hold the truth less often than promised. "
            "Check that they were prepared as the training rows were, or train on rows like them."
        )

    def warn_if_unlike(self, predictions: Array, stacklevel: int = 3) -> None:
        """Give that warning. By default it points at the caller's caller."""
        if message := self.unlike(predictions):
            warnings.warn(message, stacklevel=stacklevel)

    def to_arrays(self) -> dict[str, Array]:
        """As numbers alone, which any file format can hold."""
        return {"rows": np.array(self.rows), "shares": self.shares, self.kind: self.limits}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self:
        """The inverse of `to_arrays`. A missing name raises KeyError."""
        kind = (SIGNALS.keys() & arrays.keys()).pop()
        return cls(kind, arrays[kind], arrays["shares"], int(arrays["rows"]))


def _shares_over(signals: Array, limits: Array) -> Array:
    return np.array([(signals > limit).mean(axis=0) for limit in limits])
