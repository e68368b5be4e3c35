"""What the report asks of every kind of target."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from matplotlib.figure import Figure

from automodel.arrays import Array
from automodel.runs.report.estimates import Estimate, Measure
from automodel.runs.report.findings import Findings


class TargetPart(ABC):
    """Its `template` has the words, and may call any of its methods."""

    template: str
    also_shown: str  # the verdict of the rows that are listed after the wrong ones

    def __init__(self, findings: Findings) -> None:
        self.splits, self.covered = findings.splits, findings.covered
        self.values, self.region = findings.forecast.values, findings.forecast.region
        self.targets, self.weights = findings.splits.test.tensors[1].numpy(), findings.weights

    @abstractmethod
    def measure(self, values: Array) -> dict[Measure, Estimate]:
        """The figures of any predictions for the test rows. The first is the headline."""

    @abstractmethod
    def guess(self) -> Array:
        """The predictions for the test rows of someone who sees no inputs."""

    @abstractmethod
    def fit_linear(self, features: Array, targets: Array, weights: Array, tested: Array) -> Array:
        """The predictions for `tested` of a linear model, whose penalty is chosen by cross-validation."""

    @abstractmethod
    def row_errors(self) -> Array:
        """Each test row's error, as the reader knows it."""

    @abstractmethod
    def follow(self, means: Array) -> tuple[str, Array]:
        """From several mean predictions, one number to follow through them, and its name."""

    @abstractmethod
    def figures(self) -> Iterator[tuple[str, Figure]]:
        """The pictures that the template shows, by name."""
