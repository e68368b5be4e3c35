"""The settings of the λ step, with their defaults and checks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from automodel.defaults import METHOD, RECIPE
from automodel.errors import InputError, check_choice, check_integer, check_number
from automodel.estimation.penalties import DIRECTIONS
from automodel.estimation.rules import ClampedAdam, Rule, RunningMean

EPSILON = 1e-8


def default_floor(penalty: str, height: float) -> float:
    """The floor's `height` in standard errors, but none under L2, where a floor would feed on its own shrinkage."""
    return height if penalty == "l1" else 0.0


@dataclass(frozen=True)
class Options:
    """See `Regularizer` for the meaning of each field."""

    penalty: str = METHOD["penalty"]
    per: str = METHOD["per"]
    rule: str = METHOD["rule"]
    every: int = RECIPE["every"]
    lr: float | None = RECIPE["strength_lr"]
    betas: tuple[float, float] = (0.99, 0.9999)
    window: int | None = None
    initial_strength: float = RECIPE["initial_strength"]
    floor: float | None = RECIPE["floor"]
    toward: str = "zero"

    def __post_init__(self) -> None:
        check_choice("penalty", self.penalty, DIRECTIONS)
        check_choice("per", self.per, ("weight", "tensor", "model"))
        check_choice("rule", self.rule, ("adam", "mean"))
        check_choice("toward", self.toward, ("zero", "start"))
        check_integer("every", self.every, 1)
        if self.lr is not None:
            check_number("lr", self.lr)
        if not isinstance(self.betas, Sequence) or len(self.betas) != 2:
            raise InputError(f"betas={self.betas!r} is not valid. Give two numbers, such as (0.99, 0.9999).")
        for beta in self.betas:
            check_number("betas", beta, below=1)
        object.__setattr__(self, "betas", tuple(self.betas))  # A config's list cannot be hashed.
        if self.window is not None:
            check_integer("window", self.window, 1)
        check_number("initial_strength", self.initial_strength)
        if self.floor is not None:
            check_number("floor", self.floor)

    @property
    def leaves_amount_open(self) -> bool:
        """Whether held-out rows may decide how much penalty there is. A user who has said how much gets just that."""
        return (self.penalty, self.lr, self.floor, self.initial_strength) == ("l1", None, None, 0)

    def opened(self) -> "Options":
        """The same, but with the amount of penalty left open."""
        return replace(self, penalty="l1", lr=None, floor=None, initial_strength=0.0)

    def build_rule(self) -> Rule:
        """The rule that moves λ."""
        if self.rule == "adam":
            first, second = self.betas
            return ClampedAdam(self.lr, (first, second), EPSILON * (1 - second) ** 0.5)
        return RunningMean(self.window, unit_direction=(self.penalty, self.per) == ("l1", "weight"))
