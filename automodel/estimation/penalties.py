"""The penalties π(θ, λ), each known by its direction d, where ∂π/∂θ = λ·d."""

from collections.abc import Callable

import torch
from torch import Tensor

from automodel.estimation.blocks import blocks

Direction = Callable[[Tensor], Tensor]


def l1_direction(weight: Tensor) -> Tensor:
    """π = Σ λ|θ|."""
    return weight.sign()


def l2_direction(weight: Tensor) -> Tensor:
    """π = Σ λθ²."""
    return 2 * weight


DIRECTIONS: dict[str, Direction] = {"l1": l1_direction, "l2": l2_direction}


@torch.no_grad()
def add_penalty(parameter: Tensor, strength: Tensor, direction: Direction) -> None:
    """Add λ·d to the parameter's gradient. As with weight decay, what has no gradient in this step is left alone."""
    grad = parameter.grad
    if grad is None:
        return
    strength = strength.expand_as(parameter)
    if grad.is_sparse:
        # Sparse optimizers need the gradient to stay sparse, so only the rows in use are penalised.
        parameter.grad = grad = grad.coalesce()
        used = tuple(grad.indices())
        grad.values().addcmul_(strength[used], direction(parameter[used]))
        return
    for grad_block, strength_block, weight_block in blocks(grad, strength, parameter):
        grad_block.addcmul_(strength_block, direction(weight_block))
