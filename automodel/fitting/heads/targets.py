"""How the heads learn each kind of target. A new `Task` needs one class here."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax
from torch import Tensor

from automodel.arrays import Array
from automodel.selection.temperature import fit_temperature

# The loss of each row, from its scores and its columns.
Loss = Callable[[Tensor, Tensor], Tensor]


def squared_error(scores: Tensor, columns: Tensor) -> Tensor:
    """The loss of ridge regression."""
    return (scores - columns).square().sum(dim=1) / 2


def log_loss(scores: Tensor, columns: Tensor) -> Tensor:
    """The loss of logistic regression."""
    return scores.logsumexp(dim=1) - (scores * columns).sum(dim=1)


@dataclass(frozen=True)
class Targets(ABC):
    """The targets as `columns`, one for each output, and each row's weight."""

    columns: Array
    weights: Array

    @staticmethod
    @abstractmethod
    def as_columns(targets: Array, outputs: int, units: dict[str, float]) -> Array:
        """From the targets as the user has them, and their task's units."""

    def likelihoods(self) -> dict[str, Loss]:
        """The losses besides the squared error that deserve a linear head, by that head's name."""
        return {}

    def calibration(self, scores: Array) -> tuple[float, Array]:
        """The scale and the shift that make out-of-fold scores the task's outputs."""
        return 1.0, np.zeros(scores.shape[1])

    def expected(self, outputs: Array) -> Array:
        """What the outputs say that the columns are."""
        return outputs


class Classes(Targets):
    """A column of 0 and 1 for each class."""

    @staticmethod
    def as_columns(targets: Array, outputs: int, units: dict[str, float]) -> Array:
        return (targets[:, None] == np.arange(outputs)).astype(np.float32)

    def likelihoods(self) -> dict[str, Loss]:
        return {"logistic": log_loss}

    def calibration(self, scores: Array) -> tuple[float, Array]:
        return fit_temperature(scores, self.columns, self.weights)

    def expected(self, outputs: Array) -> Array:
        return softmax(outputs, axis=1)


class Numbers(Targets):
    """One standardised column."""

    @staticmethod
    def as_columns(targets: Array, outputs: int, units: dict[str, float]) -> Array:
        return ((targets - units["centre"]) / units["unit"]).astype(np.float32).reshape(len(targets), outputs)


TARGETS: dict[str, type[Targets]] = {"classification": Classes, "regression": Numbers}
