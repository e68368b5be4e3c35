"""The parts of the λ step that touch every weight, in the form that `fusion.run` takes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from automodel.estimation import fusion
from automodel.estimation.penalties import Direction
from automodel.estimation.rules import Rule, Statistics

Scalars = Sequence[Any]  # Numbers or tensors without dimensions. A compiled kernel gets only tensors.


class Update(NamedTuple):
    """How each weight's λ is moved."""

    rule: Rule
    direction: Direction
    spares_unused: bool  # The floor lifts a λ only once its weight has had a gradient.
    adds_penalty: bool  # Doing so while the weights and their λ are at hand saves a pass over them.


def squared_gap(dtype: torch.dtype, scalars: Scalars, current: Tensor, future: Tensor) -> Tensor:
    """‖g_future − g_current‖², which is finite only if both gradients are."""
    return (future.to(dtype) - current).square_().sum()


def twice_squared_current(dtype: torch.dtype, scalars: Scalars, current: Tensor, future: Tensor) -> Tensor:
    """About the squared gap that two independent batches would have. It too is finite only if both gradients are."""
    return 2 * current.to(dtype).square().sum() + 0 * future.sum(dtype=dtype)


def shared_statistics(direction: Direction, scalars: Scalars, weight: Tensor, grad: Tensor, future: Tensor) -> Tensor:
    """The aligned gap and the squared direction, summed over the weights."""
    return torch.stack([part.sum() for part in _statistics(direction, scalars[0], weight, grad, future)])


def update_each(how: Update, scalars: Scalars, weight: Tensor, grad: Tensor, future: Tensor, *state: Tensor) -> None:
    """Move each weight's λ."""
    usable, floor, floor_change, multiple, *rates = scalars
    if how.spares_unused:
        used = _if_usable(grad.abs().add_(future.abs()).to(usable.dtype), usable).add_(state[0]).sign_()
    how.rule.update(state, _statistics(how.direction, usable, weight, grad, future), rates, floor, floor_change)
    if how.spares_unused:
        state[0].mul_(used)
    if how.adds_penalty:
        _add_each(how.direction, [multiple], weight, grad, how.rule.strength(state, floor))


def over_own_floor(how: Update, scalars: Scalars, weight: Tensor, grad: Tensor, future: Tensor, *state: Tensor) -> None:
    """Move each weight's floor toward the standard error of its own gradient, and then its λ."""
    (usable, scale, shared, rate, *others), (floor, *rest) = scalars, state
    target = _if_usable(grad.to(floor.dtype).square().mul_(2 * scale).add_(shared), usable)
    change = floor.square().mul_(1 - rate).addcmul_(target, rate).sqrt_().sub_(floor)
    update_each(how, [usable, floor.add_(change), change, *others], weight, grad, future, *rest)


def _statistics(direction: Direction, usable: Tensor, weight: Tensor, current: Tensor, future: Tensor) -> Statistics:
    """Of each weight. `usable` is 0 after an overflow, and else 1."""
    toward = direction(weight.to(usable.dtype))
    return Statistics(_if_usable(future.to(usable.dtype) - current, usable).mul_(toward), toward.square_())


def _if_usable(values: Tensor, usable: Tensor) -> Tensor:
    """`values`, which may be overwritten, or zeros after an overflow."""
    if torch.compiler.is_compiling():
        return torch.where(usable > 0, values, 0)
    if values.is_cpu:  # No device to wait for, so two passes can be saved.
        return values if usable else values.zero_()
    return values.mul_(usable).nan_to_num_(0, 0, 0)


def _add_shared(direction: Direction, scalars: Scalars, weight: Tensor, grad: Tensor) -> None:
    grad.addcmul_(scalars[0], direction(weight))


def _add_each(direction: Direction, scalars: Scalars, weight: Tensor, grad: Tensor, strength: Tensor) -> None:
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


def _add_where_used(direction: Direction, scalars: Scalars, weight: Tensor, grad: Tensor, strength: Tensor) -> None:
    _add_each(direction, scalars, grad.sign().abs_().mul_(weight), grad, strength)
