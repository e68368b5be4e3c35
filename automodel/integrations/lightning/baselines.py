"""What Auto-Modeling is compared with: a penalty of fixed strength, and early stopping."""

import math
from typing import Any

import lightning.pytorch as L
import torch
from torch import Tensor
from torch.optim import Optimizer

from automodel.errors import check_choice, check_integer, check_number
from automodel.estimation.kernels import add_penalty
from automodel.estimation.penalties import DIRECTIONS
from automodel.estimation.scaling import temporarily_unscaled
from automodel.fitting.parameters import Predicate, is_matrix
from automodel.integrations.lightning.callback.future_gradient import scaler_of


class FixedPenalty(L.Callback):
    """The same penalty on the same tensors as `AMCallback`, with one λ that never changes."""

    def __init__(self, penalty: str, strength: float, params: Predicate = is_matrix) -> None:
        check_choice("penalty", penalty, DIRECTIONS)
        check_number("strength", strength)
        self._direction, self._value, self._predicate = DIRECTIONS[penalty], strength, params

    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self._parameters = [item for name, item in pl_module.named_parameters() if self._predicate(name, item)]
        self._strength = torch.tensor(self._value, device=pl_module.device)

    def on_before_optimizer_step(self, trainer: L.Trainer, pl_module: L.LightningModule, optimizer: Optimizer) -> None:
        with temporarily_unscaled(self._parameters, scaler_of(trainer)):
            for parameter in self._parameters:
                add_penalty(parameter, self._strength, self._direction)


class KeepBestEpoch(L.Callback):
    """Ends with the weights of the epoch of least `monitor`, and stops `patience` epochs after it.

    Lightning's `EarlyStopping` keeps no weights, and forgets on resuming that it had stopped.
    """

    def __init__(self, monitor: str, patience: int | None = None) -> None:
        if patience is not None:
            check_integer("patience", patience, 1)
        self._monitor, self._patience = monitor, patience or math.inf
        self._best: dict[str, Any] = {"score": math.inf, "waited": 0, "weights": {}}

    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        trainer.should_stop = self._best["waited"] >= self._patience

    def on_validation_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if trainer.sanity_checking or trainer.state.fn != "fit":
            return
        score = float(trainer.callback_metrics[self._monitor])
        self._best["waited"] += 1
        if score <= self._best["score"]:
            weights: dict[str, Tensor] = {name: value.clone() for name, value in pl_module.state_dict().items()}
            self._best = {"score": score, "waited": 0, "weights": weights}
        trainer.should_stop = trainer.should_stop or self._best["waited"] >= self._patience

    def on_fit_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if self._best["weights"]:
            pl_module.load_state_dict(self._best["weights"])

    def state_dict(self) -> dict[str, Any]:
        return self._best

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._best = state_dict
