"""What an imputation found, and the future that follows from it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from automodel.imputation.calibration import Calibration
from automodel.imputation.posterior import LabelPosterior, fit_label_posterior, target_posterior
from automodel.imputation.predictive import Array, Categorical, Predictive

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FUTURES = ("posterior", "imputed")


@dataclass(frozen=True)
class Imputation:
    """Every row's out-of-fold distributions, with their diagnostics.

    Attributes:
        ratio: The chosen resampling ratio α.
        calibration: The Kolmogorov–Smirnov test of each candidate ratio.
        cdf_values: F(y | x) of each row in the first round; uniform if the imputers are calibrated.
        targets: The observed targets.
        rounds: The rows' distributions in each round.
        cached_seconds: How long the folds that came from the cache took when they were fitted.
        models: What each imputer at the chosen ratio kept of itself, if anything.
    """

    ratio: float
    calibration: dict[float, Calibration]
    cdf_values: Array = field(repr=False)
    targets: Array = field(repr=False)
    rounds: tuple[Predictive, ...] = field(repr=False)
    cached_seconds: float = field(default=0.0, repr=False)
    models: tuple[Mapping[str, Array], ...] = field(default=(), repr=False)

    @property
    def ks_statistic(self) -> float:
        return self.calibration[self.ratio].statistic

    @property
    def ks_pvalue(self) -> float:
        return self.calibration[self.ratio].pvalue

    @cached_property
    def predictions(self) -> Array:
        """Out of fold, averaged over the rounds: (rows, classes) probabilities, or (rows,) means."""
        return np.mean([predictive.expectation() for predictive in self.rounds], axis=0)

    @cached_property
    def posterior(self) -> LabelPosterior | None:
        """The model of label noise, for classes."""
        if isinstance(self.rounds[0], Categorical):
            return fit_label_posterior(self.predictions, self.targets)
        return None

    @property
    def noise_rate(self) -> float | None:
        """The estimated share of wrong labels, for classes."""
        return None if self.posterior is None else float(self.posterior.doubt.mean())

    def qq_plot(self) -> "Figure":
        """Held-out CDF values against the uniform. Calibrated imputers lie on the diagonal."""
        from automodel.imputation.plots import qq_plot

        return qq_plot(self.cdf_values, self.ratio, self.calibration[self.ratio])

    def future(self, kind: str, pass_index: int) -> Predictive:
        """What the future targets are drawn from, in one pass over the rows."""
        if kind == "imputed":
            return self.rounds[pass_index % len(self.rounds)]
        if self.posterior is None:
            return target_posterior(self.predictions, self.targets)
        return Categorical(self.posterior.probabilities)

    def label_issues(self) -> pd.DataFrame:
        """All rows, the most doubtful first, with the columns index, given, suggested, score and probably_wrong.

        For classes the score is the chance that the label is wrong, and over a half is flagged. For numbers it is the
        share of the row's out-of-fold distribution that lies nearer its centre than the target does; flagged is what
        would happen to any row at all in only one data set in ten.
        """
        if self.posterior is not None:
            suggested, score = self.posterior.probabilities.argmax(axis=1), self.posterior.doubt
            wrong, tie_break = score > 0.5, -self.predictions[np.arange(len(score)), self.targets]
        else:
            rng = np.random.default_rng(0)
            cdf = np.mean([predictive.cdf(self.targets, rng) for predictive in self.rounds], axis=0)
            suggested, score = self.predictions, np.abs(2 * cdf - 1)
            wrong, tie_break = score > 1 - 0.1 / len(score), np.abs(self.targets - suggested)
        table = {"index": np.arange(len(score)), "given": self.targets, "suggested": suggested, "score": score}
        order = np.lexsort((-tie_break, -score))
        return pd.DataFrame({**table, "probably_wrong": wrong}).iloc[order].reset_index(drop=True)
