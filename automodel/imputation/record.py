"""What an imputation found, and the future that follows from it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from automodel.arrays import Array
from automodel.imputation.calibration import Calibration
from automodel.imputation.posterior import LabelPosterior, fit_label_posterior, target_posterior
from automodel.imputation.predictive import Categorical, Predictive

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FUTURES = ("posterior", "imputed")
_VERSION_1_NAMES = {
    "_targets": "targets",
    "_rounds": "rounds",
    "_cached_seconds": "cached_seconds",
    "_models": "models",
    "_posterior": "label_posterior",
}


@dataclass(frozen=True)
class Imputation:
    """Every row's out-of-fold predictions, with their diagnostics. It comes from `AMDataModule.imputation`, or from an
    estimator's `imputation_`.

    Attributes:
        ratio: The chosen resampling ratio α.
        calibration: For each candidate ratio, the `statistic` and `pvalue` of its Kolmogorov–Smirnov test.
        cdf_values: F(y | x) of each row in the first round; uniform if the imputers are calibrated.
    """

    ratio: float
    calibration: dict[float, Calibration]
    cdf_values: Array = field(repr=False)
    targets: Array = field(repr=False)
    rounds: tuple[Predictive, ...] = field(repr=False)
    cached_seconds: float = field(default=0.0, repr=False)  # what the folds from the cache took when they were fitted
    models: tuple[Mapping[str, Array], ...] = field(default=(), repr=False)  # what the chosen ratio's imputers kept

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({_VERSION_1_NAMES.get(name, name): value for name, value in state.items()})

    @property
    def ks_statistic(self) -> float:
        """How far `cdf_values` are from uniform."""
        return self.calibration[self.ratio].statistic

    @property
    def ks_pvalue(self) -> float:
        """The p-value of `ks_statistic`. With many rows it is near 0 even for a good fit."""
        return self.calibration[self.ratio].pvalue

    @cached_property
    def predictions(self) -> Array:
        """Out of fold, averaged over the rounds: (rows, classes) probabilities, or (rows,) means."""
        return np.mean([predictive.expectation() for predictive in self.rounds], axis=0)

    @cached_property
    def label_posterior(self) -> LabelPosterior | None:
        """The model of label noise, for classes."""
        if isinstance(self.rounds[0], Categorical):
            return fit_label_posterior(self.predictions, self.targets)
        return None

    @property
    def noise_rate(self) -> float | None:
        """The estimated share of wrong labels, for classes."""
        return None if self.label_posterior is None else float(self.label_posterior.doubt.mean())

    @property
    def noise_matrix(self) -> Array | None:
        """The estimated chance that the class of a row is given the label of a column, for classes."""
        return None if self.label_posterior is None else self.label_posterior.noise_matrix

    def qq_plot(self) -> "Figure":
        """Held-out CDF values against the uniform. Calibrated imputers lie on the diagonal."""
        from automodel.imputation.plots import qq_plot

        return qq_plot(self.cdf_values, self.ratio, self.calibration[self.ratio])

    def future(self, kind: str, pass_index: int) -> Predictive:
        """What the future targets are drawn from, in one pass over the rows."""
        if kind == "imputed":
            return self.rounds[pass_index % len(self.rounds)]
        if self.label_posterior is None:
            return target_posterior(self.predictions, self.targets)
        return Categorical(self.label_posterior.probabilities)

    def label_issues(self) -> pd.DataFrame:
        """All rows, the most doubtful first, with the columns index, given, suggested, score and probably_wrong.

        For classes the score is the chance that the label is wrong, and over a half is flagged. For numbers it is the
        share of the row's out-of-fold distribution that lies nearer its centre than the target does; flagged is what
        would happen to any row at all in only one data set in ten.
        """
        if self.label_posterior is not None:
            suggested, score = self.label_posterior.probabilities.argmax(axis=1), self.label_posterior.doubt
            wrong, tie_break = score > 0.5, -self.predictions[np.arange(len(score)), self.targets]
        else:
            rng = np.random.default_rng(0)
            cdf = np.mean([predictive.cdf(self.targets, rng) for predictive in self.rounds], axis=0)
            suggested, score = self.predictions, np.abs(2 * cdf - 1)
            wrong, tie_break = score > 1 - 0.1 / len(score), np.abs(self.targets - suggested)
        table = {"index": np.arange(len(score)), "given": self.targets, "suggested": suggested, "score": score}
        order = np.lexsort((-tie_break, -score))
        return pd.DataFrame({**table, "probably_wrong": wrong}).iloc[order].reset_index(drop=True)
