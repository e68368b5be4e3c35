"""Prediction sets that hold each class as often as promised, however rare it is."""

import logging
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np

from automodel.arrays import Array
from automodel.errors import check_number
from automodel.uncertainty.conformal import RegionCalibration, can_vouch, effective_rows, relative_weights, threshold

log = logging.getLogger(__name__)

FEWEST_ALONE = 15  # rows for a class to be calibrated by itself
FEWEST_POOLED = 5  # rows in all the smaller classes, for them to be calibrated together


@dataclass(frozen=True, eq=False)
class SetCalibration(RegionCalibration):
    """Class-conditional conformal prediction: a set holds each class that is as likely as its own rows mostly were.

    Attributes:
        scores: Minus the out-of-fold probability of each training row's label, in rising order.
        labels: Those rows' classes.
        weights: Their weights.
    """

    scores: Array
    labels: Array
    weights: Array

    @classmethod
    def fit(cls, probabilities: Array, labels: Array, *, weights: Array | None = None) -> Self:
        """From out-of-fold `probabilities` of shape (rows, classes), and the index of each row's class."""
        scores = -probabilities[np.arange(len(labels)), labels].astype(np.float64)
        weights = relative_weights(weights, len(labels))
        order = np.argsort(scores, kind="stable")
        order = order[weights[order] > 0]
        return cls(scores[order], np.asarray(labels)[order], weights[order])

    def region(self, values: Array, level: float, features: Any = None) -> Array:
        """A mask of shape (rows, classes). Each set holds the likeliest class, so that none is empty."""
        check_number("level", level, positive=True, below=1)
        # The margin lets a probability tie with one that was computed in single precision.
        likely = values >= -self._thresholds(values.shape[1], level) * (1 - 1e-6)
        return likely | (np.arange(values.shape[1]) == values.argmax(axis=1)[:, None])

    sets = region

    @staticmethod
    def covers(region: Array, targets: Array) -> Array:
        return region[np.arange(len(targets)), targets]

    @lru_cache(maxsize=16)  # noqa: B019 (it keeps a few calibrations alive, and leaves them unchanged)
    def _thresholds(self, count: int, level: float) -> Array:
        classes = np.arange(count)
        sizes = [effective_rows(self.weights[self.labels == label]) for label in classes]
        large = np.array(sizes) >= FEWEST_ALONE
        pool = self._pool(large)
        if not can_vouch(fewest := np.where(large, sizes, effective_rows(self.weights[pool])).min(), level):
            log.warning(
                "%d training rows cannot vouch for level=%g; their class may be held less often.", fewest, level
            )
        thresholds = np.full(len(classes), self._among(pool, level))
        thresholds[large] = [self._among(self.labels == label, level) for label in classes[large]]
        # Pooling may only raise a threshold: among easier classes, a hard one would fare worse than at a lower level.
        alone = large & [can_vouch(size, level) for size in sizes]
        return np.where(alone, thresholds, np.maximum(thresholds, self._among(self._pool(alone), level)))

    def _pool(self, alone: Array) -> Array:
        """A mask of the rows that set one threshold for all classes that are not `alone`."""
        pool = ~alone[self.labels]
        # A stray label or two would otherwise be put in every set.
        return pool if pool.sum() >= FEWEST_POOLED else np.ones_like(pool)

    def _among(self, rows: Array, level: float) -> float:
        # A threshold from few rows falls short as often as not, so it aims one standard error higher.
        size = effective_rows(self.weights[rows])
        cautious = min(level + np.sqrt(level * (1 - level) / size), size / (size + 1))
        return threshold(self.scores[rows], cautious, self.weights[rows])
