"""Regions for several targets. Each target is calibrated by itself, so `level` holds for each and not for all."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from automodel.arrays import Array
from automodel.uncertainty.conformal import RegionCalibration


def as_two_classes(probabilities: Array) -> Array:
    """One label's chances, as those of the classes "absent" and "present"."""
    return np.column_stack([1 - probabilities, probabilities])


@dataclass(frozen=True, eq=False)
class SeveralIntervals(RegionCalibration):
    """An interval for each number, in shape (rows, numbers, 2)."""

    parts: tuple[RegionCalibration, ...]

    @property
    def needs_features(self) -> bool:
        return any(part.needs_features for part in self.parts)

    def region(self, values: Array, level: float, features: Any = None) -> Array:
        pairs = zip(self.parts, values.T, strict=True)
        return np.stack([part.region(column, level, features) for part, column in pairs], axis=1)

    @staticmethod
    def covers(region: Array, targets: Array) -> Array:
        return ((region[..., 0] <= targets) & (targets <= region[..., 1])).mean(axis=1)


@dataclass(frozen=True, eq=False)
class LabelSets(RegionCalibration):
    """The labels that a row may have, as a mask. Each label is held for `level` of the rows that truly have it."""

    parts: tuple[RegionCalibration, ...]

    def region(self, values: Array, level: float, features: Any = None) -> Array:
        pairs = zip(self.parts, values.T, strict=True)
        return np.column_stack([part.region(as_two_classes(column), level)[:, 1] for part, column in pairs])

    @staticmethod
    def covers(region: Array, targets: Array) -> Array:
        return 1 - (~region * targets).sum(axis=1) / np.maximum(targets.sum(axis=1), 1)

    def coverage(self, region: Array, targets: Array, weights: Array | None = None) -> float:
        counted = targets.sum(axis=1) * (1 if weights is None else weights)
        return super().coverage(region, targets, counted if counted.any() else None)
