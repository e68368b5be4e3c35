"""Prediction sets that hold each class as often as promised, however rare it is."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from automodel.arrays import Array
from automodel.errors import check_number
from automodel.uncertainty.conformal import can_vouch, effective_rows, relative_weights, surprise, threshold

FEWEST_ALONE = 15  # rows for a class to be calibrated by itself
FEWEST_POOLED = 5  # rows in all the smaller classes, for them to be calibrated together


@dataclass(frozen=True)
class SetCalibration:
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
        scores, weights = surprise(probabilities, labels), relative_weights(weights, len(labels))
        order = np.argsort(scores, kind="stable")
        order = order[weights[order] > 0]
        return cls(scores[order], np.asarray(labels)[order], weights[order])

    def sets(self, probabilities: Array, level: float) -> Array:
        """A mask of shape (rows, classes). Each set holds the likeliest class, so that none is empty."""
        check_number("level", level, positive=True, below=1)
        classes = np.arange(probabilities.shape[1])
        # The margin lets a probability tie with one that was computed in single precision.
        likely = probabilities >= -self._thresholds(classes, level) * (1 - 1e-6)
        return likely | (classes == probabilities.argmax(axis=1)[:, None])

    def _thresholds(self, classes: Array, level: float) -> Array:
        def among(rows: Array | slice) -> float:
            # A threshold from few rows falls short as often as not, so it aims one standard error higher.
            size = effective_rows(self.weights[rows])
            cautious = min(level + np.sqrt(level * (1 - level) / size), size / (size + 1))
            return threshold(self.scores[rows], max(level, cautious), self.weights[rows])

        sizes = [effective_rows(self.weights[self.labels == label]) for label in classes]
        alone = np.array([size >= FEWEST_ALONE and can_vouch(size, level) for size in sizes])
        thresholds = np.array([among(self.labels == label) if alone[label] else 0.0 for label in classes])
        if not alone.all():
            pool = ~alone[self.labels]
            # A stray label or two would otherwise be put in every set.
            thresholds[~alone] = among(pool if pool.sum() >= FEWEST_POOLED else slice(None))
        return thresholds
