"""How the final model is trained, so that a trial can be the same fit on fewer rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from automodel.defaults import IMPUTER
from automodel.errors import check_choice, check_integer
from automodel.estimation.options import Options
from automodel.fitting.optimizers import CopiedOptimizer
from automodel.fitting.schedule import Schedule

# A trial has the final fit's epochs, but at most this share of its steps, unless that leaves fewer than so many.
STEP_SHARE, AFFORDABLE_STEPS = 1 / 16, 600
# For what the user leaves open of an SGD or a λ that is the imputers' own.
OWN_SCHEDULE: dict[str, Any] = {"lr": 0.03, "momentum": 0.9, "lr_decay": None}
RESAMPLED_PENALTY = Options(rule="mean", every=4)


@dataclass(frozen=True)
class Recipe:
    """All of one fit but its rows and its regularisers. Its `repr` is part of a cached fold's key.

    Attributes:
        steps: Of the optimizer, each on `accumulated` batches of `batch_size` rows.
        precision: As Lightning names it.
        clipping: "norm" or "value", and the limit.
        penalty: How λ is learned, for the parameters that are named in `penalised`.
        paired: Whether λ's future batch is the current one with the posterior's targets, and not other rows.
        soft: Whether the loss takes soft targets.
    """

    steps: int
    batch_size: int
    accumulated: int = 1
    optimizer: Schedule | CopiedOptimizer = field(default_factory=Schedule)
    precision: str = "32-true"
    clipping: tuple[str, float] | None = None
    penalty: Options = field(default_factory=Options)
    penalised: tuple[str, ...] = ()
    paired: bool = True
    soft: bool = True

    def epoch_steps(self, rows: int) -> int:
        """The steps in one pass over so many rows."""
        return max(1, rows // (self.batch_size * self.accumulated))

    def on_fewer(self, rows: int, all_rows: int) -> Self:
        """For a trial or an imputer. This is the one rule of their length."""
        same_epochs = round(self.steps * self.epoch_steps(rows) / self.epoch_steps(all_rows))
        return replace(self, steps=max(1, min(same_epochs, self.most_trial_steps)))

    @property
    def most_trial_steps(self) -> int:
        """What one trial or imputer may cost."""
        return max(AFFORDABLE_STEPS, round(STEP_SHARE * self.steps))


class ImputerChanges:
    """Where the user wants trials and imputers to differ from the final fit. The keys are `imputation.imputer`'s."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        for key in settings:
            check_choice("imputer key", key, IMPUTER)
        self.given = {key: value for key, value in settings.items() if value is not None}
        self.biases: bool | None = self.given.get("biases")
        if "epochs" in self.given:
            check_integer("The imputers' epochs", self.given["epochs"], 1)
        self.apply(Recipe(1, 1), 1)  # Checks the other values.

    def apply(self, recipe: Recipe, rows: int) -> Recipe:
        """For a fit to so many rows."""
        if "epochs" in self.given:
            recipe = replace(recipe, steps=self.given["epochs"] * recipe.epoch_steps(rows))
        if schedule := {key: value for key, value in self.given.items() if key in OWN_SCHEDULE}:
            recipe = replace(recipe, optimizer=Schedule(**OWN_SCHEDULE | schedule))
        rest = self.given.keys() - {"epochs", "biases", *OWN_SCHEDULE}
        penalty = {key.replace("strength_lr", "lr"): self.given[key] for key in rest}
        return replace(recipe, penalty=replace(recipe.penalty, **penalty))
