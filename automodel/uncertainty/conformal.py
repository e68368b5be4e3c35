"""Conformal prediction: a region holds whatever is no more surprising than most held-out rows were."""

import logging
import math
from dataclasses import dataclass

import numpy as np

from automodel.arrays import Array

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Forecast:
    """`values` are probabilities or numbers. `region` is a mask of classes, or the two ends of an interval."""

    values: Array
    region: Array | None

    def covers(self, targets: Array) -> Array:
        """Whether each row's region holds its target."""
        assert self.region is not None
        if self.values.ndim == 2:
            return self.region[np.arange(len(targets)), targets]
        return (self.region[:, 0] <= targets) & (targets <= self.region[:, 1])


def surprise(predictions: Array, targets: Array) -> Array:
    """Each row's conformal score: its absolute residual, or minus the probability of its label."""
    scores = np.abs(predictions - targets) if predictions.ndim == 1 else -predictions[np.arange(len(targets)), targets]
    return scores.astype(np.float64)


def threshold(sorted_scores: Array, level: float) -> float:
    """The score that a new row stays under with probability `level`."""
    rows = len(sorted_scores)
    rank = math.ceil(round(level * (rows + 1), 9))
    if rank > rows:
        log.warning("%d training rows cannot vouch for level=%g; the largest error among them is used.", rows, level)
    return float(sorted_scores[min(rank, rows) - 1])
