"""What the report and the run's tables ask of every kind of target."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from automodel.arrays import Array
from automodel.data.text import beside
from automodel.imputation.record import Imputation
from automodel.runs.report.estimates import Estimate, Measure
from automodel.runs.report.findings import Findings


class Followed(NamedTuple):
    """One number through several predictions: its `name`, its `values`, and their `places` on a common scale."""

    name: str
    values: Array
    places: Array


class TargetPart(ABC):
    """Its `template` has the words, and may call any of its methods."""

    template: str
    also_shown: str  # the verdict of the rows that are listed after the wrong ones
    named: tuple[str, ...] = ("given", "suggested")  # the columns of `label_issues()` that may number the outputs

    def __init__(self, findings: Findings) -> None:
        self.findings, self.splits, self.task = findings, findings.splits, findings.task
        self.values, self.region = findings.forecast.values, findings.forecast.region
        self.targets, weights = self.splits.test.tensors[1].numpy(), self.splits.test_weights
        self.weights = np.ones(len(self.targets)) if weights is None else weights

    @abstractmethod
    def measure(self, values: Array) -> dict[Measure, Estimate]:
        """The figures of any predictions for the test rows. The first is the headline."""

    @abstractmethod
    def guess(self) -> Array:
        """The predictions for the test rows of someone who sees no inputs."""

    @abstractmethod
    def fit_linear(self, features: Array, targets: Array, weights: Array, tested: Array) -> Array:
        """The predictions for `tested` of a linear model, whose penalty is chosen by cross-validation.

        Rows in time come in that order, and their folds run forward. Others come shuffled.
        """

    @abstractmethod
    def errors(self, values: Array, targets: Array) -> Array:
        """Each row's error, as the reader knows it."""

    @abstractmethod
    def follow(self, means: Array) -> Followed:
        """From several mean predictions, one number to follow through them."""

    @abstractmethod
    def figures(self) -> Iterator[tuple[str, Figure]]:
        """The pictures that the template shows, by name."""

    def more_metrics(self) -> dict[str, Any]:
        """What metrics.json holds for this kind of target alone."""
        return {}

    @cached_property
    def row_errors(self) -> Array:
        """Those of the test rows."""
        return self.errors(self.values, self.targets)

    @cached_property
    def covered(self) -> Array | None:
        """Whether each test row's region holds the truth."""
        regions = self.findings.regions
        return None if regions is None or self.region is None else regions.covers(self.region, self.targets)

    def label_issues(self, imputation: Imputation) -> pd.DataFrame:
        """In the user's terms. The index is each row's place in the training set."""
        issues = imputation.label_issues().set_index("index")
        issues = issues.assign(**{column: self._names(issues[column].to_numpy()) for column in self.named})
        places, texts = self.splits.places.iloc[issues.index].set_axis(issues.index), self.splits.texts
        return beside(
            places if texts is None else beside(places, texts.iloc[issues.index].set_axis(issues.index)), issues
        )

    def predictions_table(self) -> pd.DataFrame:
        """For each test row: where it is, its actual target, and the columns that predict.py would give it."""
        origin = self.splits.test_origin
        places = pd.DataFrame({"index": np.arange(len(self.targets))}) if origin is None else origin
        columns = self.task.columns(self.values, self.region, self.splits.source.class_names)
        return beside(places, pd.DataFrame(self._actual() | columns, index=places.index))

    def _actual(self) -> dict[str, Array]:
        return {"actual": self._names(self.targets)}

    def _names(self, outputs: Array) -> Array:
        return np.array(names, dtype=object)[outputs] if (names := self.splits.source.class_names) else outputs
