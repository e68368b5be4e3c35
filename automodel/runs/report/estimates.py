"""Figures from the test rows, with their error bars."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from automodel.arrays import Array


@dataclass(frozen=True)
class Estimate:
    """`influence` says how far each test row moves the `value`. Both follow the rules of differentiation."""

    value: float
    influence: Array

    @classmethod
    def mean(cls, values: Array, weights: Array) -> "Estimate":
        """Of a number for each row."""
        value = float(np.average(values, weights=weights))
        return cls(value, weights * (values - value) / weights.sum())

    @classmethod
    def average(cls, parts: "list[Estimate]") -> "Estimate":
        """Of several estimates from the same rows."""
        return cls(float(np.mean([part.value for part in parts])), np.mean([part.influence for part in parts], axis=0))

    def __sub__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value - other.value, self.influence - other.influence)

    def root(self) -> "Estimate":
        """Its square root."""
        return Estimate(self.value**0.5, self.influence / (2 * self.value**0.5 or 1))

    @property
    def margin(self) -> float:
        """Two standard errors, for rows that are independent."""
        return 2 * float(np.linalg.norm(self.influence))


class Measure(NamedTuple):
    """What a figure is called, and how it is read."""

    name: str
    meaning: str
    is_share: bool = False
    higher_is_better: bool = True


def area_under_curve(is_member: Array, scores: Array, weights: Array) -> Estimate:
    """The AUC, with DeLong's error bar: it is a mean over the members, and also one over the other rows."""
    ranks = np.unique(scores, return_inverse=True)[1]

    def share_below(counted: Array) -> Array:
        at_rank = np.bincount(ranks, counted)
        return (np.cumsum(at_rank) - at_rank / 2)[ranks] / counted.sum()

    members, others = weights * is_member, weights * ~is_member
    first, second = Estimate.mean(share_below(others), members), Estimate.mean(1 - share_below(members), others)
    return Estimate(first.value, first.influence + second.influence)
