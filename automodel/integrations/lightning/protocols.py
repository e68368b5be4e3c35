"""What the module, the datamodule and the callback may ask of one another. Each works without the others."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from torch import Tensor

from automodel.estimation.options import Options
from automodel.fitting.parameters import Predicate
from automodel.fitting.regularizers.mix import Mix


@dataclass(frozen=True)
class Guidance:
    """What trials have chosen. `paired_batch` gives the batch just served, with its future targets."""

    mix: Mix
    paired_batch: Callable[[], Any] | None


@runtime_checkable
class GuidesPenalty(Protocol):
    """A datamodule that has tried regularisers on held-out rows."""

    def guidance(self) -> Guidance:
        """What the callback needs to follow their choice."""


@runtime_checkable
class HasFuture(Protocol):
    """A datamodule with a stream of future batches."""

    def future_dataloader(self) -> Any:
        """Its batches look like the training batches."""


@runtime_checkable
class NamesTask(Protocol):
    """A datamodule that says what kind of target it has, such as "regression"."""

    task: str


@runtime_checkable
class ServesSoftTargets(Protocol):
    """A datamodule that keeps soft targets beside a batch, so that callbacks still find labels in the batch itself."""

    def soft_targets(self) -> Tensor | None:
        """Those of the batch just served, if any label is in doubt."""


@runtime_checkable
class ReadsSoftTargets(Protocol):
    """A module whose training step may ask for them."""

    def reads_soft_targets(self) -> bool:
        """Whether it does. If not, its batches' labels are drawn from them."""


@runtime_checkable
class LearnsPenalty(Protocol):
    """A callback that learns λ."""

    def penalty_settings(self) -> tuple[Options, Predicate]:
        """How it does so, and for which parameters. Trials do the same."""
