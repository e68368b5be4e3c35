"""How the heads learn each kind of target. A new `Task` needs one class here."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.special import expit, softmax
from torch import Tensor
from torch.nn.functional import softplus

from automodel.arrays import Array
from automodel.fitting.tasks import Task
from automodel.selection.temperature import fit_temperature

# The loss of each row, from its scores and its columns.
Loss = Callable[[Tensor, Tensor], Tensor]


def squared_error(scores: Tensor, columns: Tensor) -> Tensor:
    """The loss of ridge regression."""
    return (scores - columns).square().sum(dim=1) / 2


def log_loss(scores: Tensor, columns: Tensor) -> Tensor:
    """The loss of logistic regression."""
    return scores.logsumexp(dim=1) - (scores * columns).sum(dim=1)


def labels_log_loss(scores: Tensor, columns: Tensor) -> Tensor:
    """The loss of a logistic regression for each label."""
    return (softplus(scores) - scores * columns).sum(dim=1)


def fit_sigmoids(scores: Array, labels: Array, weights: Array) -> tuple[Array, Array]:
    """For each label, the scale and the shift under which sigmoid(scale × score + shift) explains it best."""
    scales, shifts = np.empty((2, scores.shape[1]))
    for at, (score, label) in enumerate(zip(scores.T, labels.T, strict=True)):
        pair = np.column_stack([np.zeros_like(score), score])
        scales[at], (absent, present) = fit_temperature(pair, np.column_stack([1 - label, label]), weights)
        shifts[at] = present - absent
    return scales, shifts


def as_columns(task: Task, targets: Array, outputs: int) -> Array:
    """Targets in the form of the predictions, with a column for each output."""
    like = torch.from_numpy(np.empty((len(targets), outputs)))
    return task.as_soft(torch.tensor(targets, device="cpu"), like).numpy()


def standardised(task: Task, columns: Array) -> Array:
    """Those columns, or predictions, in the units of the model's outputs."""
    units = {"centre": 0, "unit": 1} | task.units()
    return ((columns.reshape(len(columns), -1) - units["centre"]) / units["unit"]).astype(np.float32)


@dataclass(frozen=True)
class Targets:
    """The targets as `standardised` columns, and each row's weight. As it stands, it is for one number or several."""

    columns: Array
    weights: Array

    def likelihoods(self) -> dict[str, Loss]:
        """The losses besides the squared error that deserve a linear head, by that head's name."""
        return {}

    def calibration(self, scores: Array) -> tuple[Any, Array]:
        """The scale, one or one for each output, and the shift that make out-of-fold scores the task's outputs."""
        return 1.0, np.zeros(scores.shape[1])

    def expected(self, outputs: Array) -> Array:
        """What the outputs say that the columns are."""
        return outputs


class Classes(Targets):
    """A column of 0 and 1 for each class."""

    def likelihoods(self) -> dict[str, Loss]:
        return {"logistic": log_loss}

    def calibration(self, scores: Array) -> tuple[float, Array]:
        return fit_temperature(scores, self.columns, self.weights)

    def expected(self, outputs: Array) -> Array:
        return softmax(outputs, axis=1)


class Labels(Targets):
    """A column of 0 and 1 for each label."""

    def likelihoods(self) -> dict[str, Loss]:
        return {"logistic": labels_log_loss}

    def calibration(self, scores: Array) -> tuple[Array, Array]:
        return fit_sigmoids(scores, self.columns, self.weights)

    def expected(self, outputs: Array) -> Array:
        return expit(outputs)


TARGETS = {"classification": Classes, "multilabel": Labels, "regression": Targets, "multioutput": Targets}
