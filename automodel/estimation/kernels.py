"""The parts of the λ step that touch every weight, in the form that `fusion.run` takes."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from automodel.estimation import fusion
from automodel.estimation.penalties import Direction
from automodel.estimation.rules import Rule


def squared_gap(dtype: torch.dtype, scalars: Sequence[Tensor], current: Tensor, future: Tensor) -> Tensor:
    """‖g_future − g_current‖², which is finite only if both gradients are."""
    return (future.to(dtype) - current).square_().sum()


def twice_squared_current(dtype: torch.dtype, scalars: Sequence[Tensor], current: Tensor, future: Tensor) -> Tensor:
    """About the squared gap that two independent batches would have. It too is finite only if both gradients are."""
    return 2 * current.to(dtype).square().sum() + 0 * future.sum(dtype=dtype)


def shared_statistics(
    direction: Direction, scalars: Sequence[Tensor], weight: Tensor, current: Tensor, future: Tensor
) -> Tensor:
    """The aligned gap and the squared direction, summed over the weights."""
    return torch.stack([part.sum() for part in _statistics(direction, scalars[0], weight, current, future)])


def update_each_weight(
    setting: tuple[Rule, Direction, bool],
    scalars: Sequence[Any],
    weight: Tensor,
    current: Tensor,
    future: Tensor,
    *state: Tensor,
) -> None:
    """Move each weight's λ. With `spares_unused`, the floor lifts a λ only once its weight has had a gradient."""
    (rule, direction, spares_unused), (usable, floor, floor_change, _, *rates) = setting, scalars
    used = None
    if spares_unused:
        used = _if_usable(current.abs().add_(future.abs()).to(usable.dtype), usable).add_(state[0]).sign_()
    rule.update(state, *_statistics(direction, usable, weight, current, future), rates, floor, floor_change)
    if used is not None:
        state[0].mul_(used)


def update_and_add(
    setting: tuple[Rule, Direction, bool],
    scalars: Sequence[Any],
    weight: Tensor,
    grad: Tensor,
    future: Tensor,
    *state: Tensor,
) -> None:
    """Adding the penalty while the weights and their λ are at hand saves a pass over them."""
    update_each_weight(setting, scalars, weight, grad, future, *state)
    rule, direction, _ = setting
    _add_each(direction, scalars[3:4], weight, grad, rule.strength(state, scalars[1]))


def over_own_floor(
    setting: tuple[Any, ...], scalars: Sequence[Any], weight: Tensor, grad: Tensor, future: Tensor, *state: Tensor
) -> None:
    """Move each weight's floor toward the standard error of its own gradient, and then its λ by the given kernel."""
    (kernel, *inner), (usable, scale, shared, rate, *others), (floor, *rest) = setting, scalars, state
    target = _if_usable(grad.to(floor.dtype).square().mul_(2 * scale).add_(shared), usable)
    change = floor.square().mul_(1 - rate).addcmul_(target, rate).sqrt_().sub_(floor)
    kernel(tuple(inner), [usable, floor.add_(change), change, *others], weight, grad, future, *rest)


def _statistics(
    direction: Direction, usable: Tensor, weight: Tensor, current: Tensor, future: Tensor
) -> tuple[Tensor, Tensor]:
    """The aligned gap and the squared direction of each weight. `usable` is 0 after an overflow, and else 1."""
    toward = direction(weight.to(usable.dtype))
    return _if_usable(future.to(usable.dtype) - current, usable).mul_(toward), toward.square_()


def _if_usable(values: Tensor, usable: Tensor) -> Tensor:
    """`values`, which may be overwritten, or zeros after an overflow."""
    if torch.compiler.is_compiling():
        return torch.where(usable > 0, values, 0)
    if values.is_cpu:  # No device to wait for, so two passes can be saved.
        return values if usable else values.zero_()
    return values.mul_(usable).nan_to_num_(0, 0, 0)


def _add_shared(direction: Direction, scalars: Sequence[Tensor], weight: Tensor, grad: Tensor) -> None:
    grad.addcmul_(scalars[0], direction(weight))


def _add_each(direction: Direction, scalars: Sequence[Any], weight: Tensor, grad: Tensor, strength: Tensor) -> None:
    if isinstance(multiple := scalars[0], Tensor):  # Compiled, where the product costs no pass of its own.
        grad.addcmul_(strength, direction(weight) * multiple)
    else:
        grad.addcmul_(strength, direction(weight), value=multiple)


@torch.no_grad()
def add_penalty(
    parameter: Tensor,
    strength: Tensor,
    direction: Direction,
    fused: bool = False,
    multiple: float = 1.0,
    *,
    offset: Tensor | None = None,
    is_table: bool = False,
) -> None:
    """Add multiple·λ·d to the gradient. As with weight decay, what has no gradient in this step is left alone.

    `offset` is the parameter less the point that it is drawn to, where that is not zero. In a lookup table, the
    entries that this batch did not read are left alone too.
    """
    grad, weight = parameter.grad, parameter if offset is None else offset
    if grad is None:
        return
    if grad.is_sparse:
        # Sparse optimizers need the gradient to stay sparse, so only the rows in use are penalised.
        parameter.grad = grad = grad.coalesce()
        used = tuple(grad.indices())
        grad.values().addcmul_(strength.expand_as(weight)[used], direction(weight[used]), value=multiple)
    elif is_table:
        fusion.run(_add_where_used, fused, direction, [multiple], [weight, grad, strength.expand_as(weight)])
    elif strength.ndim == 0:
        fusion.run(_add_shared, fused, direction, [multiple * strength], [weight, grad])
    else:
        fusion.run(_add_each, fused, direction, [multiple], [weight, grad, strength])


def _add_where_used(
    direction: Direction, scalars: Sequence[Any], weight: Tensor, grad: Tensor, strength: Tensor
) -> None:
    _add_each(direction, scalars, grad.sign().abs_().mul_(weight), grad, strength)
