"""How much of the learned penalty is applied: all of it if the user has said how much there is, else as much as
held-out rows ask for, and with no such rows a mild amount."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from automodel.errors import InputError
from automodel.estimation.learner import PenaltyLearner
from automodel.estimation.options import Options, default_floor
from automodel.estimation.steering import Steering
from automodel.integrations.lightning.protocols import Guidance

MILD_MULTIPLE = 0.3
SECOND_PASS = "the training data again"

# "unmonitored" is mild, after validation gave nothing to steer by. "as saved" goes on as its checkpoint had it.
Kind = Literal["full", "guided", "steered", "mild", "unmonitored", "as saved"]


@dataclass
class Amount:
    """The multiple of λ and its floor.

    Attributes:
        future: What the future is, in words.
        guidance: What a datamodule's folds chose, if the user has left the choice to them.
        task_floor: The floor's height that suits the datamodule's kind of target, if it names one.
        figure: The name of the validation figure that steers, once it is known.
    """

    options: Options
    future: str = SECOND_PASS
    guidance: Guidance | None = None
    task_floor: float = 0.0
    kind: Kind = "full"
    figure: str | None = None
    steering: Steering = field(default_factory=Steering)

    def decide(self, monitor: str | None, validates: bool, saved: Mapping[str, Any] | None) -> None:
        """Settle the kind. `saved` is from `state_dict`."""
        before = saved["kind"] if saved else None
        if monitor is not None and not validates:
            raise InputError(f"monitor={monitor!r} needs validation, and this run has none. Add it, or remove monitor.")
        if monitor is not None:
            self.kind, self.figure = "steered", monitor
        elif before == "as saved":
            self.kind = "as saved"
        elif self.guidance is not None:
            self.kind = "guided"
        elif self.future != SECOND_PASS or not self.options.leaves_amount_open or self.options.rule != "adam":
            self.kind = "full"
        elif before == "unmonitored":
            self.kind = "unmonitored"
        else:
            self.kind = "steered" if validates else "mild"
        if saved and before == self.kind == "steered" and monitor in (None, saved["figure"]):
            self.figure, self.steering = saved["figure"], Steering(**saved["steering"])

    @property
    def learns_from_noise(self) -> bool:
        """Whether the future is the training data again, and nobody has said how much penalty there is."""
        return self.future == SECOND_PASS and self.kind in ("steered", "mild", "unmonitored")

    def apply(self, learner: PenaltyLearner) -> None:
        """Give the learner its multiple and its floor."""
        if self.guidance is not None:
            self.guidance.mix.on_learner(learner)
        learner.paired = self.guidance is not None and self.guidance.paired_batch is not None
        if self.kind in ("guided", "as saved"):
            return
        if self.kind == "full" and learner.multiple != 1:
            learner.absorb_multiple()  # Resumed with other options, λ goes on from what was applied.
        learner.multiple = {"steered": self.steering.multiple, "full": 1.0}.get(self.kind, MILD_MULTIPLE)
        if (options := self.options).floor is None:
            as_written = (options.rule, options.lr) != ("adam", None)
            height = {"steered": 1.0, "full": self.task_floor}.get(self.kind, 0.0)
            learner.floor_height = 0.0 if as_written else default_floor(options.penalty, height)

    def forget_curves(self) -> None:
        """Keep the multiple, and compare no later figure with the earlier ones."""
        self.steering = Steering(self.steering.multiple, peak=self.steering.multiple)

    def epoch_steps(self, stated: int | None, steps: int, epochs: int) -> int | None:
        """A stream states no length, and a cap on the steps may be far off, so steering goes by the run so far."""
        return max(1, steps // max(1, epochs)) if stated is None and self.kind == "steered" else stated

    def opening(self, parameters: Mapping[str, Any]) -> str:
        """What is penalised, on what evidence, and how much."""
        weights = sum(parameter.numel() for parameter in parameters.values())
        target = " toward their starting values" if self.options.toward == "start" else ""
        amount = {
            "guided": "as the folds chose",
            "steered": f"none at first, then steered by {self.figure or 'the validation loss'}",
            "mild": "mild. With a validation set it could see overfitting, and do more",
            "unmonitored": "mild",
        }.get(self.kind, "full")
        return (
            f"{self.options.penalty.upper()} penalty on {weights:,} weights in {len(parameters)} tensors{target}. "
            f"Future: {self.future}. Amount: {amount}."
        )

    def closing(self, learner: PenaltyLearner) -> str:
        """What the run settled on."""
        peak, multiple = self.steering.peak, learner.multiple
        reason = {
            "guided": ", as the folds chose",
            "steered": f" (at most {peak:.2g}), steered by {self.figure}" if peak else ": it saw no overfitting",
        }.get(self.kind, "")
        if self.kind == "steered" and not self.steering.step:
            reason = ": validation never ran, or gave no finite figure"
        if not multiple and not peak:
            return f"settled on no penalty{reason}."
        mean = learner.mean_strength()
        return f"settled on {multiple:.2g} times the learned penalty{reason}. Mean strength: {mean:.2g}."

    def state_dict(self) -> dict[str, Any]:
        """In plain values."""
        return {"kind": self.kind, "figure": self.figure, "steering": asdict(self.steering)}
