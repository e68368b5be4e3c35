"""Dropout for any model: hooks on its linear layers, so that its code and its state dict stay as they are."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.hooks import RemovableHandle

from automodel.fitting.regularizers.base import BaseRegularizer, Clock, Ladder, NotTried, Situation

RATES = (0.0, 0.2, 0.35)
NARROWEST = 64  # inputs of a layer. Dropout needs other inputs that can stand in for a dropped one.


class Dropout(BaseRegularizer):
    """A setting is the share of each linear layer's inputs that is dropped. It fades out toward the end of a fit."""

    def ladder(self, situation: Situation) -> Ladder:
        if not all(map(_layers, situation.models)):
            raise NotTried(f"the model has no trainable nn.Linear with {NARROWEST} inputs or more")
        return Ladder(RATES, default=0.0)

    def on_model(self, setting: float, model: nn.Module, clock: Clock) -> list[RemovableHandle]:
        return [layer.register_forward_pre_hook(_Drop(setting, clock)) for layer in _layers(model) if setting]


def _layers(model: nn.Module) -> list[nn.Linear]:
    linear = (layer for layer in model.modules() if isinstance(layer, nn.Linear))
    return [layer for layer in linear if layer.in_features >= NARROWEST and layer.weight.requires_grad]


@dataclass(frozen=True)
class _Drop:
    """A class and not a closure, so that a model can still be pickled while it trains."""

    rate: float
    clock: Clock

    def __call__(self, layer: nn.Module, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        if not layer.training or not arguments:
            return arguments
        return (dropped(arguments[0], self.rate * self.clock.fading), *arguments[1:])


def dropped(values: Tensor, rate: float) -> Tensor:
    """As torch's dropout, whose random draws on a CPU cost a third of a small network's step. A byte each will do."""
    if not values.is_cpu or torch.compiler.is_compiling():
        return functional.dropout(values, rate)
    words = torch.empty(values.numel() // 8 + 1, dtype=torch.int64, device=values.device).random_(-(2**63), None)
    draws, level = words.view(torch.uint8)[: values.numel()].view(values.shape), round(256 * rate)
    return values * draws.to(values.dtype).ge_(level).mul_(256 / (256 - level))
