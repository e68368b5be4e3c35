"""What every head is given, and what it hands back."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from automodel.arrays import Array
from automodel.fitting.heads.targets import Targets
from automodel.imputation.splits import Plan


@dataclass(frozen=True)
class Problem:
    """Scaled dense `points` and sparse `terms`, either of which may have no column. Weights have a mean of 1."""

    points: Tensor
    terms: Any
    targets: Targets
    groups: Array
    plan: Plan

    @cached_property
    def term_products(self) -> Tensor:
        """Between every two rows, so only for a few thousand."""
        return torch.from_numpy((self.terms @ self.terms.T).toarray())

    def outputs(self, scores: Array) -> Array:
        """Out-of-fold scores, calibrated."""
        scale, shift = self.targets.calibration(scores)
        return scale * scores + shift

    def losses(self, scores: Array) -> Array:
        """Each row's weighted squared error after calibration, which for classes is the Brier score."""
        errors = self.targets.expected(self.outputs(scores)) - self.targets.columns
        return self.targets.weights * np.square(errors).sum(axis=1)


@dataclass(frozen=True)
class Head:
    """`scores` come from fits that did not see the row. `finish` gives the tensors of `Heads` for all rows."""

    scores: Array
    finish: Callable[[], dict[str, Tensor]]
