"""The penalties π(θ, λ), each known by its direction d, where ∂π/∂θ = λ·d."""

from collections.abc import Callable

from torch import Tensor

Direction = Callable[[Tensor], Tensor]


def l1_direction(weight: Tensor) -> Tensor:
    """π = Σ λ|θ|."""
    return weight.sign()


def l2_direction(weight: Tensor) -> Tensor:
    """π = Σ λθ²."""
    return 2 * weight


DIRECTIONS: dict[str, Direction] = {"l1": l1_direction, "l2": l2_direction}
