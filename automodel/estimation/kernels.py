"""The parts of the λ step that touch every weight, in the form that `fusion.run` takes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from automodel.estimation import fusion
from automodel.estimation.penalties import Direction
from automodel.estimation.rules import Rule


def squared_gap(dtype: torch.dtype, scalars: Sequence[Tensor], current: Tensor, future: Tensor) -> Tensor:
    """‖g_future − g_current‖², which is finite only if both gradients are."""
    return (future.to(dtype) - current).square_().sum()


def shared_statistics(
    direction: Direction, scalars: Sequence[Tensor], weight: Tensor, current: Tensor, future: Tensor
) -> Tensor:
    """The aligned gap and the squared direction, summed over the weights."""
    return torch.stack([part.sum() for part in _statistics(direction, scalars[0], weight, current, future)])


def update_each_weight(
    setting: tuple[Rule, Direction],
    scalars: Sequence[Tensor],
    weight: Tensor,
    current: Tensor,
    future: Tensor,
    *state: Tensor,
) -> None:
    (rule, direction), (usable, floor, floor_change, _, *rates) = setting, scalars
    rule.update(state, *_statistics(direction, usable, weight, current, future), rates, floor, floor_change)


def update_and_add(
    setting: tuple[Rule, Direction],
    scalars: Sequence[Tensor],
    weight: Tensor,
    grad: Tensor,
    future: Tensor,
    *state: Tensor,
) -> None:
    """Adding the penalty while the weights and their λ are at hand saves a pass over them."""
    update_each_weight(setting, scalars, weight, grad, future, *state)
    rule, direction = setting
    _add_each(direction, scalars[3:4], weight, grad, rule.strength(state, scalars[1]))


def _statistics(
    direction: Direction, usable: Tensor, weight: Tensor, current: Tensor, future: Tensor
) -> tuple[Tensor, Tensor]:
    """The aligned gap and the squared direction of each weight. `usable` is 0 after an overflow, and else 1."""
    toward = direction(weight.to(usable.dtype))
    gap = future.to(usable.dtype) - current
    # The same result. Each form is vectorised on the one path and not on the other.
    gap = torch.where(usable > 0, gap, 0) if torch.compiler.is_compiling() else gap.mul_(usable).nan_to_num_(0, 0, 0)
    return gap.mul_(toward), toward.square_()


def _add_shared(direction: Direction, scalars: Sequence[Tensor], weight: Tensor, grad: Tensor) -> None:
    grad.addcmul_(scalars[0], direction(weight))


def _add_each(direction: Direction, scalars: Sequence[Tensor], weight: Tensor, grad: Tensor, strength: Tensor) -> None:
    grad.addcmul_(strength, direction(weight) * scalars[0])


@torch.no_grad()
def add_penalty(
    parameter: Tensor, strength: Tensor, direction: Direction, fused: bool = False, multiple: float = 1.0
) -> None:
    """Add multiple·λ·d to the gradient. As with weight decay, what has no gradient in this step is left alone."""
    grad = parameter.grad
    if grad is None:
        return
    if grad.is_sparse:
        # Sparse optimizers need the gradient to stay sparse, so only the rows in use are penalised.
        parameter.grad = grad = grad.coalesce()
        used = tuple(grad.indices())
        grad.values().addcmul_(strength.expand_as(parameter)[used], direction(parameter[used]), value=multiple)
    elif strength.ndim == 0:
        fusion.run(_add_shared, fused, direction, [multiple * strength], [parameter, grad])
    else:
        fusion.run(_add_each, fused, direction, [strength.new_full((), multiple)], [parameter, grad, strength])
