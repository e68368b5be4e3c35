"""What a recipe for the linear model is given, and what it returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from automodel.arrays import Array
from automodel.estimators.linear.samples import Rows
from automodel.imputation.record import Imputation
from automodel.uncertainty.leverage import Leverage

SMALLEST_SCALE = np.finfo(np.float64).tiny ** 0.5


@dataclass(frozen=True)
class LinearProblem:
    """The data, whose `weights` are positive with a mean of 1, and the estimator's options."""

    features: Any
    target: Array
    weights: Array
    groups: ArrayLike | None
    penalties: Sequence[str]
    per: str
    n_jobs: int | None

    def rows(self, index: Array | None = None, target: Array | None = None) -> Rows:
        """Some of the rows, or all, with their own target or another."""
        index = np.arange(len(self.target)) if index is None else index
        return Rows(self.features, self.target if target is None else target, self.weights, index)


@dataclass(frozen=True)
class LinearFit:
    """A fitted model in the data's own units. `sigma` is the standard deviation of its error on a new row."""

    slopes: Array
    intercept: float
    sigma: float
    imputation: Imputation
    leverage: Leverage | None = None
