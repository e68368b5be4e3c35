"""One class for each row."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from automodel.arrays import Array
from automodel.errors import NO_MASKS, InputError
from automodel.fitting.tasks.base import Task
from automodel.imputation.predictive import Categorical, Predictive

LEAST_PROBABILITY = 1e-3


class Classification(Task):
    """The network gives a logit for each class. Targets are classes' indices, or their probabilities."""

    name = "classification"
    family = Categorical
    score_name, score_title, score_is_share = "error", "error", True

    @classmethod
    def check_targets(cls, targets: Tensor, outputs: Tensor, rows: str) -> None:
        if targets.ndim > 1:
            raise InputError(
                f"Each y in the {rows} has {targets.shape[1]} values, and a class is one. For several labels pass "
                f"task='multilabel', and for several numbers task='regression'. {NO_MASKS}"
            )
        if outputs.ndim != 2 or outputs.shape[1] < 2:
            raise InputError(
                f"For classification the model must give one logit for each class, and it gave {tuple(outputs.shape)}. "
                "Give it at least two outputs, or pass task='regression'."
            )
        classes = outputs.shape[1]
        wrong = (targets < 0) | (targets >= classes) | (targets % 1 != 0)
        if wrong.any():
            row = int(wrong.nonzero()[0])
            raise InputError(
                f"Row {row} of the {rows} has the label {targets[row].item():g}, out of range for a model with "
                f"{classes} outputs. Number the classes from 0 to {classes - 1}, widen the model, "
                "or pass task='regression'."
            )

    @staticmethod
    def as_array(targets: Tensor) -> Array:
        return targets.reshape(-1).cpu().long().numpy()

    def as_soft(self, targets: Tensor, like: Tensor) -> Tensor:
        return functional.one_hot(targets.reshape(-1).long(), like.shape[1]).to(like)

    def as_given(self, predictions: Tensor, generator: torch.Generator) -> Tensor:
        return torch.multinomial(predictions, 1, generator=generator)

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        soft = targets.shape == outputs.shape
        return functional.cross_entropy(outputs, targets.to(outputs.device) if soft else targets.reshape(-1).long())

    def predict(self, outputs: Tensor) -> Tensor:
        return outputs.softmax(dim=1, dtype=torch.promote_types(outputs.dtype, torch.float32))

    def predictive(self, predictions: Array, others: Array, their_targets: Array) -> Predictive:
        return Categorical(predictions.astype("float32"))

    def errors(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return (outputs.argmax(dim=1) != targets.reshape(-1)).float()

    def row_scores(self, predictions: Array, targets: Array) -> dict[str, Array]:
        losses = _log_losses(predictions, targets, np.finfo(predictions.dtype).tiny)
        return {"loss": losses, "error": (predictions.argmax(axis=1) != targets).astype(float)}

    def robust_losses(self, predictions: Array, targets: Array) -> Array:
        return _log_losses(predictions, targets, LEAST_PROBABILITY)

    def region(self, calibrated: Callable[[Array], Array], predictions: Array, imputed: Callable[[], Array]) -> Array:
        # The calibration says how far the imputers can be trusted. The final model is often surer than they are.
        return calibrated(imputed()) | (np.arange(predictions.shape[1]) == predictions.argmax(axis=1)[:, None])

    def columns(self, predictions: Array, region: Array | None, classes: Sequence[str]) -> dict[str, Any]:
        names = np.array(classes, dtype=object)
        columns = {"prediction": names[predictions.argmax(axis=1)], "confidence": predictions.max(axis=1)}
        if region is not None:
            orders = np.argsort(-predictions, axis=1)
            columns["prediction_set"] = [
                "|".join(names[order[held[order]]]) for held, order in zip(region, orders, strict=True)
            ]
        return columns | {f"probability_{name}": predictions[:, index] for index, name in enumerate(classes)}


def _log_losses(probabilities: Array, labels: Array, least: float) -> Array:
    return -np.log(np.maximum(probabilities[np.arange(len(labels)), labels], least))
