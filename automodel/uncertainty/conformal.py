"""Conformal prediction: a region holds whatever is no more surprising than most held-out rows were."""

import logging
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from automodel.arrays import Array

log = logging.getLogger(__name__)


class RegionCalibration(ABC):
    """Turns a model's values into regions, which are sets or intervals. It never changes, so threads may share it."""

    @property
    def needs_features(self) -> bool:
        """Whether a region follows the row's inputs, and not its values alone."""
        return False

    @abstractmethod
    def region(self, values: Array, level: float, features: Any = None) -> Array:
        """For each row, a region that holds its own prediction, and its target with probability `level`."""

    @staticmethod
    @abstractmethod
    def covers(region: Array, targets: Array) -> Array:
        """Whether each row's region holds its target. Of several targets, the share that it holds."""

    def coverage(self, region: Array, targets: Array, weights: Array | None = None) -> float:
        """How often the regions hold the truth, which is what `level` promises."""
        return float(np.average(self.covers(region, targets), weights=weights))


def threshold(sorted_scores: Array, level: float, weights: Array | None = None) -> float:
    """The score that a new row stays under with probability `level`. `weights` are in the order of the scores."""
    weights = np.ones(len(sorted_scores)) if weights is None else weights
    rows = effective_rows(weights)
    if not can_vouch(rows, level):
        log.warning("%d training rows cannot vouch for level=%g; the largest error among them is used.", rows, level)
    return float(quantile(sorted_scores, level * (1 + 1 / rows), weights))


def quantile(sorted_values: Array, share: float | Array, weights: Array) -> Array:
    """The least value at or below which lies `share` of the weight."""
    cumulative = np.cumsum(weights)
    place = np.searchsorted(cumulative, np.multiply(share, cumulative[-1] * (1 - 1e-12)))
    return sorted_values[np.minimum(place, len(sorted_values) - 1)]


def effective_rows(weights: Array) -> float:
    """How many rows of equal weight would say as much as these do (Kish's formula)."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def can_vouch(rows: float, level: float) -> bool:
    """Whether a new row beats the worst of so many others seldom enough for `level`."""
    return level * (rows + 1) <= rows + 1e-9


def relative_weights(weights: Array | None, rows: int) -> Array:
    """Weights whose positive ones have a mean of 1, or all ones for None."""
    if weights is None:
        return np.ones(rows)
    weights = np.asarray(weights, dtype=np.float64)
    return weights / weights[weights > 0].mean()
