"""The weights' optimizer and its schedule, and how η2 follows any schedule."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import SGD, Optimizer

from automodel.defaults import RECIPE
from automodel.errors import check_number

RAMP = 0.05  # the share of a cosine schedule over which the learning rate rises


@dataclass(frozen=True)
class Schedule:
    """SGD with momentum. The rate ramps up and then follows a cosine, or is multiplied by `lr_decay` each epoch."""

    lr: float = RECIPE["lr"]
    momentum: float = RECIPE["momentum"]
    lr_decay: float | None = RECIPE["lr_decay"]

    def __post_init__(self) -> None:
        check_number("lr", self.lr, positive=True)
        check_number("momentum", self.momentum, below=1)
        if self.lr_decay is not None:
            check_number("lr_decay", self.lr_decay, positive=True)

    def factor(self, step: int, steps: float, epoch_steps: float) -> float:
        """The share of `lr` at this step. A run of unknown length keeps a constant rate."""
        if self.lr_decay is not None:
            return self.lr_decay ** (step // epoch_steps)
        if not 0 < steps < math.inf:
            return 1.0
        return min(1.0, (step + 1) / (RAMP * steps)) * (1 + math.cos(math.pi * min(step / steps, 1))) / 2

    def start(self, model: nn.Module, steps: float, epoch_steps: float) -> tuple[Optimizer, Callable[[int], None]]:
        """A new optimizer, and a function that gives it the rate for a step."""
        optimizer = SGD(model.parameters(), lr=self.lr, momentum=self.momentum)
        return optimizer, lambda step: optimizer.param_groups[0].update(
            lr=self.lr * self.factor(step, steps, epoch_steps)
        )


def default_epochs(rows: int, batch_size: int) -> int:
    """Twenty, or on small data as many as make about 1,500 steps."""
    return max(20, min(200, round(1500 / max(1, rows // batch_size))))


class ScheduleFollower:
    """The optimizer's learning rate as a share of its peak, which is what η2 is multiplied by."""

    def __init__(self, peak: float = 0.0) -> None:
        self.peak: Any = peak

    def scale(self, optimizer: Optimizer) -> float | Tensor:
        """A rate that is held as a tensor gives a tensor, since reading it would wait for its device."""
        groups = optimizer.param_groups
        # Schedulers record the peak in one of these two keys. Where none does, it is the highest rate so far.
        rate = _largest(group.get("lr") for group in groups)
        self.peak = _largest([self.peak, rate, *(group.get("max_lr", group.get("initial_lr")) for group in groups)])
        if isinstance(self.peak, Tensor):
            return torch.where(self.peak > 0, rate / self.peak, 1.0)
        return rate / self.peak if self.peak else 1.0


def _largest(rates: Iterable[Any]) -> Any:
    given = [rate for rate in rates if rate is not None]
    number = max((float(rate) for rate in given if not isinstance(rate, Tensor)), default=0.0)
    tensors = [rate.reshape(()) for rate in given if isinstance(rate, Tensor)]
    return reduce(torch.maximum, tensors).clamp(min=number) if tensors else number
