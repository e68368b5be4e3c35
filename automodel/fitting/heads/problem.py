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
from automodel.imputation.folding import Folding, foreseeable


@dataclass(frozen=True)
class Problem:
    """Scaled dense `points` and sparse `terms`, either of which may have no column. Weights have a mean of 1."""

    points: Tensor
    terms: Any
    targets: Targets
    folding: Folding

    @cached_property
    def judged(self) -> Targets:
        """Of the rows that some fold holds out. Out-of-fold scores are of these alone."""
        if not self.folding.plan.forward:
            return self.targets
        columns, rows = self.targets.columns, self.folding.judged
        folds = [(split.future, split.held_out) for split in self.folding.splits]
        return type(self.targets)(columns[rows], foreseeable(columns, self.targets.weights, folds)[rows])

    @cached_property
    def term_products(self) -> Tensor:
        """Between every two rows, so only for a few thousand."""
        return torch.from_numpy((self.terms @ self.terms.T).toarray())

    def losses(self, scores: Array) -> Array:
        """Each row's weighted squared error after calibration, which for classes is the Brier score."""
        scale, shift = self.judged.calibration(scores)
        errors = self.judged.expected(scale * scores + shift) - self.judged.columns
        return self.judged.weights * np.square(errors).sum(axis=1)


@dataclass(frozen=True)
class Head:
    """`scores` come from fits that did not see the row. `finish` gives the tensors of `Heads` for all rows."""

    scores: Array
    finish: Callable[[], dict[str, Tensor]]
