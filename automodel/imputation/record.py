"""What an imputation found, and the future that follows from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from automodel.arrays import Array
from automodel.compat.pickles import imputation_state
from automodel.imputation.calibration import Calibration, measure_calibration
from automodel.imputation.posterior import LabelPosterior
from automodel.imputation.predictive import FINE, HARD, TOO_SMALL, WRONG, Predictive
from automodel.imputation.splits import Plan
from automodel.seeds import derive_seed
from automodel.uncertainty.conformal import RegionCalibration

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["FINE", "FUTURES", "HARD", "TOO_SMALL", "WEIGHTS", "WRONG", "Imputation"]

WEIGHTS = "weights/"  # before the names of the tensors in each of an imputation's `models`
FUTURES = ("posterior", "imputed")


@dataclass(frozen=True)
class Imputation:
    """Every row's out-of-fold predictions, with their diagnostics. It comes from `AMDataModule.imputation`, or from an
    estimator's `imputation_`.

    Attributes:
        ratio: The chosen resampling ratio α.
        calibration: For each candidate ratio, the `statistic` and `pvalue` of its Kolmogorov–Smirnov test.
        cdf_values: F(y | x) of each row in the first round; uniform if the imputers are calibrated.
        class_names: What `label_issues()` calls each class. Without them it gives the classes' indices.
    """

    ratio: float
    calibration: dict[float, Calibration]
    cdf_values: Array = field(repr=False)
    targets: Array = field(repr=False)
    rounds: tuple[Predictive, ...] = field(repr=False)
    cached_seconds: float = field(default=0.0, repr=False)  # what the folds from the cache took when they were fitted
    models: tuple[Mapping[str, Array], ...] = field(default=(), repr=False)  # what the chosen ratio's imputers kept
    class_names: Array | None = field(default=None, repr=False)

    @classmethod
    def from_rounds(cls, rounds: Sequence[Predictive], targets: Array, plan: Plan, **fields: Any) -> Self:
        """From ready out-of-fold predictions, at the `plan`'s one ratio. `fields` are such as `class_names`."""
        (ratio,) = plan.candidates
        cdf_values = rounds[0].cdf(targets, np.random.default_rng(derive_seed(plan.seed, "cdf")))
        return cls(ratio, {ratio: measure_calibration(cdf_values)}, cdf_values, targets, tuple(rounds), **fields)

    def with_uncounted_rows(self, counted: Array, others: Predictive, targets: Array) -> Self:
        """Over all of `targets`. `others` is for the rows that are not `counted`, which no model has seen."""
        places = [np.flatnonzero(counted), np.flatnonzero(~counted)]
        return replace(self, targets=targets, rounds=tuple(one.assemble([one, others], places) for one in self.rounds))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(imputation_state(state))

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
        return self.rounds[0].weigh_labels(self)

    @property
    def noise_rate(self) -> float | None:
        """A lower bound on the share of wrong labels, for classes. It is 0 without evidence; overlap does not count."""
        return None if self.label_posterior is None else float(self.label_posterior.doubt.mean())

    @property
    def noise_summary(self) -> str | None:
        """`noise_rate` in words, which also say when the imputers are too weak to tell."""
        return None if self.label_posterior is None else self.label_posterior.describe(self.predictions, self.targets)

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
        return self.rounds[pass_index % len(self.rounds)] if kind == "imputed" else self.rounds[0].posterior(self)

    def regions(
        self, features: Any = None, weights: Array | None = None, groups: Array | None = None, disagreement: float = 0.0
    ) -> RegionCalibration:
        """Calibrate sets or intervals on the out-of-fold predictions. `IntervalCalibration.fit` has the arguments."""
        return self.rounds[0].regions(self, features, weights, groups, disagreement)

    def label_issues(self) -> pd.DataFrame:
        """All rows, the most doubtful first, with the columns index, given, suggested, score, probably_wrong, verdict.

        For classes, `score` is the chance that the label is wrong if disagreement is noise, and `verdict` says whether
        it is: "probably wrong", "hard to predict" (the classes may just overlap), "too small to judge" (the class has
        under five rows), or "fine". For numbers, `score` is the chance of a smaller error, given that row's own
        spread; "probably wrong" is what would happen to any row at all in only one data set in ten.
        """
        table, tie_break = self.rounds[0].doubts(self)
        issues = pd.DataFrame({"index": np.arange(len(tie_break)), **table})
        issues.insert(4, "probably_wrong", issues["verdict"] == WRONG)
        return issues.iloc[np.lexsort((-tie_break, -table["score"]))].reset_index(drop=True)
