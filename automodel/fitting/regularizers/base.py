"""What a regulariser is: some settings to try, and how to apply one to a model, a batch or a gradient."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from automodel.estimation.learner import PenaltyLearner


class NotTried(Exception):
    """Raised by `ladder` where a regulariser does not apply. Its message tells the user why."""


class Ladder(NamedTuple):
    """The `settings` to try, mildest first. Trials start from the `default`, which keeps a near tie."""

    settings: Sequence[Any]
    default: Any


@dataclass(frozen=True)
class Situation:
    """What a regulariser may look at, to say which settings are worth a trial.

    Attributes:
        inputs: A batch of a few training rows.
        models: The trials' model, and the final one if it is known. A setting is applied to both.
        noise_rate: The share of labels that look wrong. It is 0 until the future has been imputed.
        amount_is_set: Whether the user has said how much penalty there is.

    The rest come from the arguments of `AMDataModule`.
    """

    inputs: Any
    models: Sequence[nn.Module]
    noise_rate: float = 0.0
    amount_is_set: bool = False
    multiples: Sequence[float] | None = None
    generates_inputs: bool = True
    future_weight: float | None = None


@dataclass
class Clock:
    """`progress` is the share of the fit that is done."""

    progress: float = 0.0

    @property
    def fading(self) -> float:
        """1 until halfway, and then down to 0, so that a fit ends on rows as they will be met."""
        return min(1.0, max(0.0, 2 * (1 - self.progress)))


@dataclass(frozen=True)
class Batch:
    """A training batch, on its way to the model.

    Attributes:
        targets: What the weights learn from: at first the given targets.
        future: The posterior's targets for the same rows, in the same form. None where they are the given ones.
        is_soft: Whether both are expectations, such as class probabilities, and may be averaged.
        seed: For any random draw, so that a resumed run repeats it.
    """

    inputs: Any
    targets: Tensor
    future: Tensor | None
    is_soft: bool
    seed: int
    clock: Clock


class BaseRegularizer(ABC):
    """Write `ladder`, and whichever `on_` methods apply a setting. Trials, imputers and the final fit all call them.

    A setting is any value that can be pickled and whose `repr` tells it from the others.
    """

    @abstractmethod
    def ladder(self, situation: Situation) -> Ladder:
        """The settings to try. Raise `NotTried` if there are none."""

    def variations(self, setting: Any, situation: Situation) -> Sequence[Any]:
        """A second ladder that passes through the winning `setting`, for what has more than one dimension."""
        return [setting]

    def describe(self, setting: Any) -> str:
        """The setting's name in messages and reports."""
        return str(setting) if setting else "none"

    def on_model(self, setting: Any, model: nn.Module, clock: Clock) -> Iterable[RemovableHandle]:
        """Before a fit: add hooks to the model. They are removed when it ends."""
        return ()

    def on_learner(self, setting: Any, learner: PenaltyLearner) -> None:  # noqa: B027
        """Before a fit: set up what learns λ."""

    def on_batch(self, setting: Any, batch: Batch) -> Batch:
        """Before each forward pass: the batch to train on."""
        return batch

    def on_gradients(self, setting: Any, model: nn.Module) -> None:  # noqa: B027
        """Before each optimizer step: change the `.grad` of the model's parameters."""
