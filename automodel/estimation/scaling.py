"""Gradients under a `GradScaler`, which multiplies the loss so that half precision does not underflow."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from automodel.errors import InputError
from automodel.estimation.gradients import Gradients
from automodel.estimation.internals import has_unscaled

# Two batches' gradients seldom differ in size by the first factor, and in a row never by a product of the second.
SUSPICIOUS_RATIO, IMPOSSIBLE_PRODUCT = 30.0, 1e4


def loss_scale(scaler: Any, like: Tensor) -> Tensor:
    """The scaler's factor, on the device of `like`. `get_scale()` would wait for the device."""
    return scaler.scale(torch.ones((), device=like.device))


def divided(gradients: Gradients, scale: Tensor) -> list[Tensor | None]:
    """New gradients, without the factor `scale`."""
    inverse = scale.reciprocal()
    return [None if grad is None else grad * inverse.to(grad.device) for grad in gradients]


@contextmanager
def temporarily_unscaled(parameters: Sequence[Tensor], scaler: Any) -> Iterator[None]:
    """Inside, each `.grad` is in the loss's own units, even if that is left to a fused optimizer or to a later call."""
    if scaler is None or not scaler.is_enabled() or has_unscaled(scaler):
        yield
        return
    scale = loss_scale(scaler, parameters[0])
    _multiply_gradients(parameters, scale.reciprocal())
    yield
    _multiply_gradients(parameters, scale)


class ScaleCheck:
    """Notices a current gradient that is scaled while the future one is not. At first it waits for the device."""

    def __init__(self) -> None:
        self._product, self._passed = 1.0, False

    def __call__(self, parameters: Sequence[Tensor], future: Gradients) -> None:
        if self._passed:
            return
        ratio = float(_norm([parameter.grad for parameter in parameters]) / _norm(future))
        if not 0 <= ratio < torch.inf:
            return
        self._product, self._passed = self._product * ratio, ratio < SUSPICIOUS_RATIO
        if self._product > IMPOSSIBLE_PRODUCT and not self._passed:
            raise InputError(
                f"The current gradient is {ratio:,.0f} times the future one, so the two losses are on different "
                "scales. Under a GradScaler, call step(closure, scaler=scaler); under Fabric's 16-mixed, that is "
                "fabric.strategy.precision.scaler. If it serves several optimizers, call unscale_ on all before "
                "step, or on none. Otherwise have the closure compute its loss as the loop does."
            )


def _norm(gradients: Gradients) -> Tensor:
    values = (grad.coalesce().values() if grad.is_sparse else grad for grad in gradients if grad is not None)
    return torch.tensor([float(part.float().norm()) for part in values]).norm()


def _multiply_gradients(parameters: Sequence[Tensor], factor: Tensor) -> None:
    for parameter in parameters:
        if parameter.grad is not None:
            parameter.grad.mul_(factor.to(parameter.device))
