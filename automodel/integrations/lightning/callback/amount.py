"""How much of the learned penalty is applied, and what decides that. Both callbacks share it."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, Self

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
        figure: The name of the validation figure that steers, once it is known.
        task_floor: The floor's height that suits the datamodule's kind of target, if it names one.
    """

    kind: Kind
    guidance: Guidance | None = None
    task_floor: float = 0.0
    figure: str | None = None
    steering: Steering = field(default_factory=Steering)

    @classmethod
    def decide(
        cls,
        options: Options,
        *,
        monitor: str | None,
        has_future: bool,
        validates: bool,
        saved: Mapping[str, Any] | None,
        guidance: Guidance | None = None,
        task_floor: float = 0.0,
    ) -> Self:
        """The user's word comes first, then the folds', then the validation loss. `saved` is from `state_dict`."""
        kind: Kind
        if monitor is not None:
            kind = "steered"
        elif saved and saved["kind"] == "as saved":
            kind, guidance = "as saved", None
        elif guidance is not None:
            kind = "guided"
        elif has_future or not options.leaves_amount_open or options.rule != "adam":
            kind = "full"
        elif saved and saved["kind"] == "unmonitored":
            kind = "unmonitored"
        else:
            kind = "steered" if validates else "mild"
        amount = cls(kind, guidance, task_floor, monitor)
        if saved and saved["kind"] == kind == "steered" and monitor in (None, saved["figure"]):
            amount.figure, amount.steering = saved["figure"], Steering(**saved["steering"])
        return amount

    @property
    def is_automatic(self) -> bool:
        """Whether neither the user nor a datamodule has said how much penalty there is."""
        return self.kind in ("steered", "mild", "unmonitored")

    def apply(self, learner: PenaltyLearner, options: Options) -> None:
        """Give the learner its multiple and its floor."""
        if self.guidance is not None:
            self.guidance.mix.on_learner(learner)
            learner.paired = self.guidance.paired_batch is not None
        if self.kind in ("guided", "as saved"):
            return
        if self.kind == "full" and learner.multiple != 1:
            learner.absorb_multiple()  # Resumed with other options, λ goes on from what was applied.
        learner.multiple = {"steered": self.steering.multiple, "full": 1.0}.get(self.kind, MILD_MULTIPLE)
        if options.floor is None:
            as_written = (options.rule, options.lr) != ("adam", None)
            height = {"steered": 1.0, "full": self.task_floor}.get(self.kind, 0.0)
            learner.floor_height = 0.0 if as_written else default_floor(options.penalty, height)

    def forget_curves(self) -> None:
        """Keep the multiple, and compare no later figure with the earlier ones."""
        self.steering = Steering(self.steering.multiple, peak=self.steering.multiple)

    def epoch_steps(self, stated: int | None, steps: int, epochs: int) -> int | None:
        """A stream states no length, and a cap on the steps may be far off, so steering goes by the run so far."""
        return max(1, steps // max(1, epochs)) if stated is None and self.kind == "steered" else stated

    def opening(self, options: Options, parameters: Mapping[str, Any], future: str) -> str:
        """What is penalised, on what evidence, and how much."""
        weights = sum(parameter.numel() for parameter in parameters.values())
        target = " toward their starting values" if options.toward == "start" else ""
        amount = {
            "guided": "as the folds chose",
            "steered": f"none at first, then steered by {self.figure or 'the validation loss'}",
            "mild": "mild. With a validation set it could see overfitting, and do more",
            "unmonitored": "mild",
        }.get(self.kind, "full")
        return (
            f"{options.penalty.upper()} penalty on {weights:,} weights in {len(parameters)} tensors{target}. "
            f"Future: {future}. Amount: {amount}."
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
