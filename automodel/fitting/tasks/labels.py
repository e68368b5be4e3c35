"""Several labels for each row, such as tags."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from automodel.arrays import Array
from automodel.errors import NO_MASKS, InputError
from automodel.fitting.tasks.base import OneTarget, SeveralTargets
from automodel.fitting.tasks.classes import LEAST_PROBABILITY, Classification
from automodel.imputation.predictive import Predictive
from automodel.imputation.several import Bernoulli
from automodel.uncertainty.several import as_two_classes


class SeveralLabels(SeveralTargets):
    """The network gives a logit for each label. Targets are 0 and 1, or probabilities. Scores are means over labels."""

    name = "multilabel"
    family = Bernoulli
    score_name, score_title, score_is_share = "error", "error", True

    @classmethod
    def check_targets(cls, targets: Tensor, outputs: Tensor, rows: str) -> None:
        super().check_targets(targets, outputs, rows)
        targets = targets.reshape(len(targets), -1)
        for row, label in ((targets != 0) & (targets != 1)).nonzero()[:1].tolist():
            raise InputError(
                f"Row {row} of the {rows} has {targets[row, label].item():g} for label {label}, and a label is 0 or 1. "
                f"Mend it, or for numbers pass task='regression'. {NO_MASKS}"
            )

    def remarks(self, targets: Array) -> list[str]:
        return [
            f"Label {label} never occurs in the training rows, so it cannot be learnt."
            for label in np.flatnonzero(~targets.any(axis=0))
        ]

    @staticmethod
    def as_array(targets: Tensor) -> Array:
        return targets.reshape(len(targets), -1).cpu().long().numpy()

    def as_given(self, predictions: Tensor, generator: torch.Generator) -> Tensor:
        return torch.bernoulli(predictions.clamp(0, 1), generator=generator)

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        outputs = _precise(outputs)
        return functional.binary_cross_entropy_with_logits(outputs, targets.to(outputs).reshape(outputs.shape))

    def predict(self, outputs: Tensor) -> Tensor:
        return _precise(outputs).sigmoid()

    def predictive(self, predictions: Array, others: Array, their_targets: Array) -> Predictive:
        return Bernoulli(predictions)

    def errors(self, outputs: Tensor, targets: Tensor) -> Tensor:
        guesses = _precise(outputs) > 0
        return (guesses != targets.reshape(guesses.shape)).float().mean(dim=1)

    def row_scores(self, predictions: Array, targets: Array) -> dict[str, Array]:
        losses = _log_losses(predictions, targets, np.finfo(predictions.dtype).eps)
        return {"loss": losses, "error": ((predictions > 0.5) != targets).mean(axis=1)}

    def robust_losses(self, predictions: Array, targets: Array) -> Array:
        return _log_losses(predictions, targets, LEAST_PROBABILITY)

    def region(self, calibrated: Callable[[Array], Array], predictions: Array, imputed: Callable[[], Array]) -> Array:
        return calibrated(imputed()) | (predictions > 0.5)

    def each(self, predictions: Array, region: Array | None, targets: Array) -> list[OneTarget]:
        """A label's part of the region says nothing of its absence, so it is no set of two classes."""
        pairs = zip(predictions.T, targets.astype(np.int64).T, strict=True)
        return [OneTarget(Classification(), as_two_classes(chances), None, given) for chances, given in pairs]

    def columns(self, predictions: Array, region: Array | None, classes: Sequence[str]) -> dict[str, Any]:
        names, masks = np.array(classes, dtype=object), {"prediction": predictions > 0.5, "prediction_set": region}
        columns = {title: ["|".join(names[row]) for row in mask] for title, mask in masks.items() if mask is not None}
        return columns | {f"probability_{name}": predictions[:, index] for index, name in enumerate(classes)}


def _precise(outputs: Tensor) -> Tensor:
    """In single precision at least, and with a column even for one label."""
    return (outputs[:, None] if outputs.ndim == 1 else outputs).to(torch.promote_types(outputs.dtype, torch.float32))


def _log_losses(probabilities: Array, labels: Array, least: float) -> Array:
    return -np.log(np.maximum(np.where(labels, probabilities, 1 - probabilities), least)).mean(axis=1)
