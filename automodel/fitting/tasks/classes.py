"""One class for each row."""

import torch
from torch import Tensor
from torch.nn import functional

from automodel.arrays import Array
from automodel.errors import InputError
from automodel.fitting.tasks.base import Task
from automodel.imputation.predictive import Categorical, Predictive


class Classification(Task):
    """The network gives a logit for each class. Targets are classes' indices, or their probabilities."""

    family = Categorical
    score_name = "error"

    @staticmethod
    def check_targets(targets: Tensor, outputs: Tensor, rows: str) -> None:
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

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        soft = targets.shape == outputs.shape
        return functional.cross_entropy(outputs, targets.to(outputs.device) if soft else targets.reshape(-1).long())

    def predict(self, outputs: Tensor) -> Tensor:
        return outputs.softmax(dim=1, dtype=torch.promote_types(outputs.dtype, torch.float32))

    def predictive(self, predictions: Array, others: Array, their_targets: Array) -> Predictive:
        return Categorical(predictions.astype("float32"))

    def errors(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return (outputs.argmax(dim=1) != targets.reshape(-1)).float()
