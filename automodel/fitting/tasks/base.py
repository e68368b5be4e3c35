"""What every kind of target provides."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from automodel.arrays import Array
from automodel.errors import NO_MASKS, InputError
from automodel.imputation.predictive import Predictive


class Task(nn.Module):
    """A kind of target. `family` is its predictive distribution, and `score_name` the figure that is reported."""

    name: str
    family: type[Predictive]
    score_name: str
    score_title: str  # as it is printed
    score_is_share = False
    region_kinds: tuple[str, ...] = ("conformal",)
    default_floor = 0.0  # of λ, in standard errors, where no trial chooses the amount
    adapted = True  # False until `adapt` has seen targets, for a task that needs them.

    @classmethod
    def check_targets(cls, targets: Tensor, outputs: Tensor, rows: str) -> None:
        """`outputs` are the model's for a few rows."""
        raise NotImplementedError

    def remarks(self, targets: Array) -> list[str]:
        """What the user should know of these training targets, though it does not stop a fit."""
        return []

    @staticmethod
    def as_array(targets: Tensor) -> Array:
        """The targets as the predictive family takes them."""
        raise NotImplementedError

    def as_soft(self, targets: Tensor, like: Tensor) -> Tensor:
        """The targets in the form of the predictions `like`."""
        return targets.to(like).view_as(like)

    def as_given(self, predictions: Tensor, generator: torch.Generator) -> Tensor:
        """Targets that any loss takes, from predictions on the processor."""
        return predictions

    def adapt(self, targets: Tensor) -> None:
        """Learn whatever the task needs from the training targets."""

    def description(self) -> dict[str, Any]:
        """What `make_task` needs to make it again, in plain values. The `units` are each model's own."""
        return {"name": self.name}

    def units(self) -> dict[str, Any]:
        """What `forward` adds to the outputs, and multiplies them by."""
        return {}

    def set_units(self, centre: Any, unit: Any) -> None:
        """Take the `units` of a stored model, in the place of `adapt`."""

    def forward(self, outputs: Tensor) -> Tensor:
        """The network's outputs, in the user's units."""
        return outputs

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """The mean loss of a batch."""
        raise NotImplementedError

    def objective(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """What a network descends: the loss, on a scale that suits the usual learning rates."""
        return self.loss(outputs, targets)

    def predict(self, outputs: Tensor) -> Tensor:
        """Probabilities, or numbers."""
        raise NotImplementedError

    def served(self, outputs: Tensor) -> Tensor:
        """As `predict`, for a finished model: without needless rounding, and within what the targets can be."""
        return self.predict(outputs)

    def predictive(self, predictions: Array, others: Array, their_targets: Array) -> Predictive:
        """A distribution around each prediction. Predictions for `others`, whose targets are known, show its spread."""
        raise NotImplementedError

    def errors(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """A number for each row, whose mean `score` turns into the figure that is reported."""
        raise NotImplementedError

    def score(self, mean_error: Any) -> Any:
        """The figure that is reported, from a number, an array or a tensor."""
        return mean_error

    def row_scores(self, predictions: Array, targets: Array) -> dict[str, Array]:
        """Each row's "loss", which is what a network minimises, and its `errors` under `score_name`."""
        raise NotImplementedError

    def summarise(self, means: Mapping[str, Any]) -> dict[str, Any]:
        """The figures, from the means of `row_scores`. Arrays of resampled means give arrays, for error bars."""
        return {**means, self.score_name: self.score(means[self.score_name])}

    def scores(self, predictions: Array, targets: Array, weights: Array | None = None) -> dict[str, float]:
        """How good predictions are, in the same figures for every kind of model."""
        by_row = self.row_scores(predictions, targets)
        return self.summarise({name: float(np.average(rows, weights=weights)) for name, rows in by_row.items()})

    def robust_losses(self, predictions: Array, targets: Array) -> Array:
        """A loss for each row, whose mean one wild prediction cannot decide."""
        raise NotImplementedError

    def region(self, calibrated: Callable[[Array], Array], predictions: Array, imputed: Callable[[], Array]) -> Array:
        """The set or interval of each of the final model's `predictions`.

        `calibrated` turns predictions into regions, and `imputed` runs the imputers for the mean of theirs.
        """
        return calibrated(predictions)

    def mixture_region(self, predictions: Sequence[Array], scales: Array, level: float) -> Array:
        """The paper's region, from each imputer's predictions and spread. For "mixture" in `region_kinds`."""
        raise NotImplementedError

    def each(self, predictions: Array, region: Array | None, targets: Array) -> list["OneTarget"]:
        """Several targets as single ones, for what is shown of each."""
        return [OneTarget(self, predictions, region, targets)]

    def columns(self, predictions: Array, region: Array | None, classes: Sequence[str]) -> dict[str, Any]:
        """The columns of a table of predictions, by name."""
        raise NotImplementedError


class SeveralTargets(Task):
    """The network has an output for each target, and the loss is the mean over them."""

    @classmethod
    def check_targets(cls, targets: Tensor, outputs: Tensor, rows: str) -> None:
        if outputs.shape[1:].numel() != (wanted := targets[0].numel()) or outputs.ndim > 2:
            raise InputError(
                f"Each y in the {rows} has {wanted} values, so the model must give (rows, {wanted}), and it gave "
                f"{tuple(outputs.shape)}. Give it one output for each. {NO_MASKS}"
            )

    def objective(self, outputs: Tensor, targets: Tensor) -> Tensor:
        # The gradient of a mean over k unrelated targets is √k times shorter than one target's.
        return self.loss(outputs, targets) * outputs.shape[1:].numel() ** 0.5


class OneTarget(NamedTuple):
    """The predictions of a single class or number, with the task that scores them."""

    task: Task
    predictions: Array
    region: Array | None
    targets: Array
