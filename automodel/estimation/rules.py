"""The rules that move λ toward the minimiser of ‖g_future − g_current − λ·d‖².

A rule sees two statistics, summed over the weights that share a λ: the pull (g_future − g_current)·d, and the mass d².
The minimiser is pull / mass.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor


class Rule(Protocol):
    def initial_state(self, strength: Tensor, mass: Tensor) -> list[Tensor]: ...

    def strength(self, state: Sequence[Tensor]) -> Tensor: ...

    def rates(self, updates: int, lr_scale: float) -> tuple[float, ...]:
        """How far this update moves each part of the state. With all of them zero, nothing changes."""

    def update(self, state: Sequence[Tensor], pull: Tensor, mass: Tensor, rates: Sequence[Tensor]) -> None:
        """Change `state` in place. `pull` and `mass` may be overwritten."""


@dataclass(frozen=True)
class ClampedAdam:
    """Algorithm 4. Its two divisors are constants, so this is not `torch.optim.Adam`."""

    lr: float
    betas: tuple[float, float]
    eps: float
    every: int

    def initial_state(self, strength: Tensor, mass: Tensor) -> list[Tensor]:
        return [strength, torch.zeros_like(strength), torch.zeros_like(strength)]

    def strength(self, state: Sequence[Tensor]) -> Tensor:
        return state[0]

    def rates(self, updates: int, lr_scale: float) -> tuple[float, ...]:
        first, second = self.betas
        return 1 - first**self.every, 1 - second**self.every, self.lr * lr_scale / (1 + first)

    def update(self, state: Sequence[Tensor], pull: Tensor, mass: Tensor, rates: Sequence[Tensor]) -> None:
        strength, first_moment, second_moment = state
        slope = pull.addcmul_(strength, mass, value=-1).mul_(-2)
        first_moment.lerp_(slope, rates[0])
        second_moment.lerp_(slope.square_(), rates[1])
        divisor = slope.copy_(second_moment).div_(1 - self.betas[1]).sqrt_().add_(self.eps)
        strength.sub_(divisor.reciprocal_().mul_(first_moment).mul_(rates[2])).clamp_(min=0)


@dataclass(frozen=True)
class RunningMean:
    """λ = max(0, mean[pull] / mean[mass]), over a window that is fixed or grows with the run."""

    window: int | None
    unit_mass: bool  # L1 per weight has d² = 1, so its mean need not be stored.

    def initial_state(self, strength: Tensor, mass: Tensor) -> list[Tensor]:
        # Starting from today's mass makes λ rise over one window; from zero, it would jump to one batch's noise.
        return [strength] if self.unit_mass else [strength * mass, mass]

    def strength(self, state: Sequence[Tensor]) -> Tensor:
        positive = state[0].clamp(min=0)
        return positive if self.unit_mass else positive.div_(state[1].clamp(min=torch.finfo(positive.dtype).tiny))

    def rates(self, updates: int, lr_scale: float) -> tuple[float, ...]:
        # A fifth of the updates so far is, on average over the run, a tenth of all of them.
        return (1 / (self.window or max(50, updates / 5)),)

    def update(self, state: Sequence[Tensor], pull: Tensor, mass: Tensor, rates: Sequence[Tensor]) -> None:
        state[0].lerp_(pull, rates[0])
        if not self.unit_mass:
            state[1].lerp_(mass, rates[0])
