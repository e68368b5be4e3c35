"""How good predicted numbers are, and where they go wrong."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from automodel.arrays import Array
from automodel.imputation.record import FINE
from automodel.runs.report import figures
from automodel.runs.report.estimates import Estimate, Measure
from automodel.runs.report.targets.base import Followed, TargetPart

BANDS, FEWEST_IN_BAND = 4, 10
MAE = Measure("Mean absolute error (MAE)", "how far off a prediction is on average", higher_is_better=False)
RMSE = Measure("Root mean squared error (RMSE)", "the same, with large misses counting more", higher_is_better=False)
R_SQUARED = Measure("R²", "the share of the variation explained; 1 is perfect")


class NumbersPart(TargetPart):
    """No number is "hard to predict", so the largest misses are shown after the wrong ones."""

    template, also_shown = "targets/numbers.html.jinja", FINE

    def measure(self, values: Array) -> dict[Measure, Estimate]:
        errors, deviations = values - self.targets, self.targets - np.average(self.targets, weights=self.weights)
        squared, variance = Estimate.mean(errors**2, self.weights), Estimate.mean(deviations**2, self.weights)
        found = {MAE: Estimate.mean(np.abs(errors), self.weights), RMSE: squared.root()}
        if variance.value:
            left = squared.value / variance.value
            found[R_SQUARED] = Estimate(1 - left, (left * variance.influence - squared.influence) / variance.value)
        return found

    def guess(self) -> Array:
        return np.full(len(self.targets), np.average(self.splits.train.tensors[1].numpy(), weights=self.splits.weights))

    def fit_linear(self, features: Array, targets: Array, weights: Array, tested: Array) -> Array:
        from sklearn.linear_model import RidgeCV  # Here, since it takes a second to load.
        from sklearn.model_selection import TimeSeriesSplit

        forward = {"cv": TimeSeriesSplit(2), "scoring": "neg_mean_squared_error"}
        model = RidgeCV(np.logspace(-3, 5, 17), **({} if self.splits.order is None else forward))
        return model.fit(features, targets, weights).predict(tested)

    def errors(self, values: Array, targets: Array) -> Array:
        return np.abs(values - targets)

    def follow(self, means: Array) -> Followed:
        return Followed(f"predicted {self.splits.source.target}", means, means)

    def figures(self) -> Iterator[tuple[str, Figure]]:
        yield "predicted", figures.predicted_and_actual(self.values, self.targets, self.region, self.covered)

    def is_skewed(self) -> bool:
        """Whether the picture's axes are logarithmic."""
        return figures.is_skewed(self.values, self.targets)

    def typical_width(self) -> float:
        """Of the intervals."""
        return float(np.median(np.diff(np.asarray(self.region))))

    def by_size(self) -> list[dict[str, Any]]:
        """The error among low, middling and high predictions, counting rows."""
        if (count := min(BANDS, len(self.targets) // FEWEST_IN_BAND)) < 2:
            return []
        return [
            {
                "low": self.values[rows].min(),
                "high": self.values[rows].max(),
                "rows": len(rows),
                "error": self.row_errors[rows].mean(),
                "coverage": None if self.covered is None else self.covered[rows].mean(),
            }
            for rows in np.array_split(self.values.argsort(), count)
        ]
