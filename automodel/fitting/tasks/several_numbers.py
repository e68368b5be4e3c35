"""Several numbers for each row, each in its own units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from automodel.arrays import Array
from automodel.fitting.tasks.base import OneTarget, SeveralTargets
from automodel.fitting.tasks.numbers import Regression
from automodel.imputation.predictive import Predictive
from automodel.imputation.several import Gaussians


class SeveralNumbers(SeveralTargets):
    """Each number is standardised, in the loss and in the score, so that one wild scale rules neither."""

    name = "multioutput"
    family = Gaussians
    score_name, score_title = "relative_rmse", "relative RMSE"
    default_floor = Regression.default_floor

    def __init__(self, never_negative: Sequence[bool] = (False,)) -> None:
        super().__init__()
        self.never_negative = list(never_negative)
        # Plain numbers rather than buffers, which a half-precision run would round.
        self.center, self.scale, self.adapted = [0.0], [1.0], False

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self.center, self.scale, [self.adapted] * len(self.scale)], dtype=torch.float64)

    def set_extra_state(self, state: Tensor) -> None:
        self.center, self.scale, self.adapted = state[0].tolist(), state[1].tolist(), bool(state[2].all())

    @staticmethod
    def as_array(targets: Tensor) -> Array:
        return targets.cpu().double().numpy()

    def adapt(self, targets: Tensor) -> None:
        numbers = self.as_array(targets)
        self.set_units(numbers.mean(axis=0), np.where(np.ptp(numbers, axis=0) > 0, numbers.std(axis=0), 1.0))
        self.never_negative = (numbers.min(axis=0) >= 0).tolist()

    def description(self) -> dict[str, Any]:
        return {"name": self.name, "never_negative": self.never_negative}

    def units(self) -> dict[str, Any]:
        return {"centre": self.center, "unit": self.scale}

    def set_units(self, centre: Any, unit: Any) -> None:
        self.center, self.scale, self.adapted = np.ravel(centre).tolist(), np.ravel(unit).tolist(), True

    def forward(self, outputs: Tensor) -> Tensor:
        outputs = outputs.to(torch.promote_types(outputs.dtype, torch.float32))
        return outputs * outputs.new_tensor(self.scale) + outputs.new_tensor(self.center)

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        dtype = torch.promote_types(outputs.dtype, torch.float32)
        return functional.mse_loss(outputs.to(dtype), self._standardised(targets).to(dtype)) / 2

    def _standardised(self, targets: Tensor) -> Tensor:
        targets = targets.to(torch.promote_types(targets.dtype, torch.float32))
        return (targets - targets.new_tensor(self.center)) / targets.new_tensor(self.scale)

    def predict(self, outputs: Tensor) -> Tensor:
        return self(outputs)

    def served(self, outputs: Tensor) -> Tensor:
        predictions = self(outputs if outputs.device.type == "mps" else outputs.double())
        return predictions.maximum(predictions.new_tensor([0 if flag else -np.inf for flag in self.never_negative]))

    def predictive(self, predictions: Array, others: Array, their_targets: Array) -> Predictive:
        return Gaussians.from_errors(predictions, others - their_targets)

    def errors(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return (outputs - self._standardised(targets)).square().mean(dim=1)

    def score(self, mean_error: Any) -> Any:
        return mean_error**0.5

    def row_scores(self, predictions: Array, targets: Array) -> dict[str, Array]:
        squared = np.mean(((predictions - targets) / self._spreads()) ** 2, axis=1)
        return {"loss": squared / 2, self.score_name: squared}

    def robust_losses(self, predictions: Array, targets: Array) -> Array:
        return np.mean(np.abs(predictions - targets) / self._spreads(), axis=1)

    def _spreads(self) -> Array:
        """A stored model's unit is 0 for a number that never varied."""
        return np.array([scale or 1.0 for scale in self.scale])

    def each(self, predictions: Array, region: Array | None, targets: Array) -> list[OneTarget]:
        singles = [Regression() for _ in targets.T]
        for single, centre, unit in zip(singles, self.center, self._spreads(), strict=False):
            single.set_units(centre, unit)
        return [
            OneTarget(single, predictions[:, place], None if region is None else region[:, place], targets[:, place])
            for place, single in enumerate(singles)
        ]

    def columns(self, predictions: Array, region: Array | None, classes: Sequence[str]) -> dict[str, Any]:
        return {
            f"{title}_{name}": column
            for name, one in zip(classes, self.each(predictions, region, predictions), strict=True)
            for title, column in one.task.columns(one.predictions, one.region, ()).items()
        }
