"""The settings of the λ step, with their defaults and checks."""

from dataclasses import dataclass

from automodel.errors import InputError, check_choice, check_integer, check_number
from automodel.estimation.penalties import DIRECTIONS
from automodel.estimation.rules import ClampedAdam, Rule, RunningMean

REGRESSION_FLOOR = 1.0  # standard errors
EPSILON = 1e-8


@dataclass(frozen=True)
class Options:
    """See `Regularizer` for the meaning of each field."""

    penalty: str = "l1"
    per: str = "weight"
    rule: str = "adam"
    every: int = 8
    lr: float | None = None
    betas: tuple[float, float] = (0.99, 0.9999)
    window: int | None = None
    initial_strength: float = 0.0
    floor: float | None = None

    def __post_init__(self) -> None:
        check_choice("penalty", self.penalty, DIRECTIONS)
        check_choice("per", self.per, ("weight", "tensor", "model"))
        check_choice("rule", self.rule, ("adam", "mean"))
        check_integer("every", self.every, 1)
        if self.lr is not None:
            check_number("lr", self.lr)
        if not isinstance(self.betas, tuple | list) or len(self.betas) != 2:
            raise InputError(f"betas={self.betas!r} is not valid. Give two numbers, such as (0.99, 0.9999).")
        for beta in self.betas:
            check_number("betas", beta, below=1)
        if self.window is not None:
            check_integer("window", self.window, 1)
        check_number("initial_strength", self.initial_strength)
        if self.floor is not None:
            check_number("floor", self.floor)

    def floor_height(self, regression: bool) -> float:
        """Whoever picks a rule or its learning rate gets it as written. Under L2 a floor feeds on its own shrinkage."""
        if self.floor is not None:
            return self.floor
        return REGRESSION_FLOOR if regression and (self.penalty, self.rule, self.lr) == ("l1", "adam", None) else 0.0

    def build_rule(self) -> Rule:
        if self.rule == "adam":
            first, second = self.betas
            return ClampedAdam(self.lr, (first, second), EPSILON * (1 - second) ** 0.5, self.every)
        return RunningMean(self.window, self.every, unit_mass=(self.penalty, self.per) == ("l1", "weight"))
