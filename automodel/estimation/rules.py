"""The rules that move λ toward the minimiser of ‖g_future − g_current − λ·d‖².

A rule sees two statistics, summed over the weights that share a λ: the aligned gap (g_future − g_current)·d, and
the squared direction d². The minimiser is their ratio. No rule lets λ go under the floor, which is zero in the paper.

A rule's state is a list of tensors, which the learner keeps. With all of its `rates` zero, an update changes nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

# η2 = GAIN × (the noise of one batch's estimate of λ) / (steps in the run). See docs/method.md.
GAIN = 8000.0
SHORTEST_RUN = 2000

Tensors = Sequence[Tensor]


@dataclass(frozen=True)
class Clock:
    """Where a run stands, for the rules whose rates depend on that."""

    steps: int  # taken so far
    total_steps: int | None
    lr_scale: float | Tensor
    every: int  # steps between updates


class Statistics(NamedTuple):
    """What one update sees. It may overwrite them."""

    aligned_gap: Tensor
    squared_direction: Tensor


@dataclass(frozen=True)
class ClampedAdam:
    """Algorithm 4. Its two divisors are constants, so this is not `torch.optim.Adam`."""

    lr: float | None = field(compare=False)  # The compiled update does not depend on it.
    betas: tuple[float, float]
    epsilon: float  # ε·√(1 − β2), since that root is moved from the divisor into the rate

    def initial_state(self, strength: Tensor, squared_direction: Tensor) -> list[Tensor]:
        """The state in which λ equals `strength`."""
        return [strength, torch.zeros_like(strength), torch.zeros_like(strength)]

    def strength(self, state: Tensors, floor: Tensor) -> Tensor:
        """The λ that a state stands for."""
        return state[0]

    def rates(self, state: Tensors, mean_squared_direction: Tensor, clock: Clock) -> list[float | Tensor]:
        """How far this update moves each part of the state."""
        first, second = self.betas
        lr = self._derived_lr(state[2], mean_squared_direction, clock) if self.lr is None else self.lr
        return [
            1 - first**clock.every,
            1 - second**clock.every,
            lr * (clock.lr_scale * math.sqrt(1 - second) / (1 + first)),
        ]

    def _derived_lr(self, second_moment: Tensor, mean_squared_direction: Tensor, clock: Clock) -> Tensor:
        """The second moment already measures the noise, so this needs no state of its own."""
        filled = 1 - self.betas[1] ** max(clock.steps, 1)
        noise = (second_moment.mean() / filled).sqrt() / (2 * mean_squared_direction)
        # A run of unknown length is taken to be halfway.
        length = max(clock.total_steps or 2 * clock.steps, SHORTEST_RUN)
        return noise.nan_to_num(0, 0, 0) * (GAIN / length)

    def update(self, state: Tensors, seen: Statistics, rates: Tensors, floor: Tensor, floor_change: Tensor) -> None:
        """Change `state` in place. The floor has just moved by `floor_change`."""
        strength, first_moment, second_moment = state
        slope = seen.aligned_gap.addcmul_(strength.add_(floor_change), seen.squared_direction, value=-1).mul_(-2)
        # Not `lerp_`, which picks between two formulas for each element.
        first_moment.mul_(1 - rates[0]).addcmul_(slope, rates[0])
        second_moment.mul_(1 - rates[1]).addcmul_(slope.square_(), rates[1])
        divisor = second_moment.sqrt().add_(self.epsilon)
        strength.addcmul_(slope.copy_(first_moment).div_(divisor), rates[2], value=-1).clamp_(min=floor)


@dataclass(frozen=True)
class RunningMean:
    """λ = max(0, mean[aligned gap] / mean[d²]), over a window that is fixed or grows with the run."""

    window: int | None
    unit_direction: bool  # L1 per weight has d² = 1, so its mean need not be stored.

    def initial_state(self, strength: Tensor, squared_direction: Tensor) -> list[Tensor]:
        # Starting from today's d² makes λ rise over one window; from zero, it would jump to one batch's noise.
        return [strength] if self.unit_direction else [strength * squared_direction, squared_direction]

    def strength(self, state: Tensors, floor: Tensor) -> Tensor:
        ratio = state[0] if self.unit_direction else state[0] / state[1].clamp(min=torch.finfo(floor.dtype).tiny)
        return ratio.clamp(min=floor)

    def rates(self, state: Tensors, mean_squared_direction: Tensor, clock: Clock) -> list[float | Tensor]:
        # A fifth of the updates so far is, on average over the run, a tenth of all of them.
        return [1 / (self.window or max(50, clock.steps / clock.every / 5))]

    def update(self, state: Tensors, seen: Statistics, rates: Tensors, floor: Tensor, floor_change: Tensor) -> None:
        state[0].lerp_(seen.aligned_gap, rates[0])
        if not self.unit_direction:
            state[1].lerp_(seen.squared_direction, rates[0])


Rule = ClampedAdam | RunningMean
