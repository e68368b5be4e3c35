"""One number for each row."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from automodel.arrays import Array
from automodel.errors import InputError
from automodel.fitting.tasks.base import Task
from automodel.imputation.predictive import Gaussian, Predictive
from automodel.uncertainty.mixture import mixture_interval


class Regression(Task):
    """The network learns the standardised target, so that one learning rate suits targets in any unit."""

    name = "regression"
    family = Gaussian
    score_name, score_title = "rmse", "RMSE"
    region_kinds = ("conformal", "mixture")
    default_floor = 1.0

    def __init__(self, never_negative: bool = False) -> None:
        super().__init__()
        self.never_negative = never_negative
        # Plain numbers rather than buffers, which a half-precision run would round.
        self.center, self.scale, self.adapted = 0.0, 1.0, False

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self.center, self.scale, self.adapted], dtype=torch.float64)

    def set_extra_state(self, state: Tensor) -> None:
        self.center, self.scale, self.adapted = float(state[0]), float(state[1]), bool(state[2])

    @classmethod
    def check_targets(cls, targets: Tensor, outputs: Tensor, rows: str) -> None:
        if outputs.numel() != len(outputs):
            raise InputError(
                f"For regression the model must give one number for each row, and it gave {tuple(outputs.shape)}. "
                "Give it one output, or pass task='classification'."
            )

    @staticmethod
    def as_array(targets: Tensor) -> Array:
        return targets.reshape(-1).cpu().double().numpy()

    def adapt(self, targets: Tensor) -> None:
        targets = targets.cpu().double()
        self.set_units(float(targets.mean()), float(targets.std(correction=0)) or 1.0)
        self.never_negative = bool(targets.min() >= 0)

    def description(self) -> dict[str, Any]:
        return {"name": self.name, "never_negative": self.never_negative}

    def units(self) -> dict[str, Any]:
        return {"centre": self.center, "unit": self.scale}

    def set_units(self, centre: float, unit: float) -> None:
        self.center, self.scale, self.adapted = centre, unit, True

    def forward(self, outputs: Tensor) -> Tensor:
        return outputs.to(torch.promote_types(outputs.dtype, torch.float32)) * self.scale + self.center

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        standardised = (targets - self.center) / self.scale
        dtype = torch.promote_types(outputs.dtype, torch.float32)
        return functional.mse_loss(outputs.to(dtype), standardised.to(dtype).reshape(outputs.shape)) / 2

    def predict(self, outputs: Tensor) -> Tensor:
        return self(outputs).reshape(-1)

    def served(self, outputs: Tensor) -> Tensor:
        # Single precision would round away small differences around a large centre. Apple's MPS has no other.
        predictions = self.predict(outputs if outputs.device.type == "mps" else outputs.double())
        return predictions.clamp(min=0.0) if self.never_negative else predictions

    def predictive(self, predictions: Array, others: Array, their_targets: Array) -> Predictive:
        return Gaussian.from_errors(predictions, others - their_targets)

    def errors(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return (self.predict(outputs) - targets.reshape(-1)).square()

    def score(self, mean_error: Any) -> Any:
        return mean_error**0.5

    def row_scores(self, predictions: Array, targets: Array) -> dict[str, Array]:
        squared = (predictions - targets) ** 2
        return {"loss": squared / 2 / self.scale**2, "rmse": squared}

    def robust_losses(self, predictions: Array, targets: Array) -> Array:
        return np.abs(predictions - targets)

    def mixture_region(self, predictions: Sequence[Array], scales: Array, level: float) -> Array:
        means = np.column_stack(predictions)
        return mixture_interval(np.full(means.shape, 1 / len(predictions)), means, scales, level)

    def columns(self, predictions: Array, region: Array | None, classes: Sequence[str]) -> dict[str, Any]:
        return {"prediction": predictions} | ({} if region is None else {"lower": region[:, 0], "upper": region[:, 1]})
