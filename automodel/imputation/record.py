"""What an imputation found, and the future that follows from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from automodel.arrays import Array
from automodel.compat.pickles import imputation_state
from automodel.errors import InputError
from automodel.imputation.calibration import Calibration, measure_calibration
from automodel.imputation.posterior import LabelPosterior
from automodel.imputation.predictive import FINE, HARD, TOO_SMALL, WRONG, Predictive
from automodel.imputation.splits import Plan
from automodel.seeds import derive_seed
from automodel.uncertainty.conformal import RegionCalibration
from automodel.uncertainty.shift import UsualPredictions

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
        class_names: What `label_issues()` calls each class, or each of several targets. Otherwise it numbers them.
    """

    ratio: float
    calibration: dict[float, Calibration]
    cdf_values: Array = field(repr=False)
    targets: Array = field(repr=False)
    rounds: tuple[Predictive, ...] = field(repr=False)
    cached_seconds: float = field(default=0.0, repr=False)  # what the folds from the cache took when they were fitted
    models: tuple[Mapping[str, Array], ...] = field(default=(), repr=False)  # what the chosen ratio's imputers kept
    class_names: Array | None = field(default=None, repr=False)
    weights: Array | None = field(default=None, repr=False)  # of the rows, in `sets` and `intervals`
    # The fits that were most like the final one, if these were not. `sets` and `intervals` are calibrated on them.
    like_final: "Imputation | None" = field(default=None, repr=False)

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
        """Out of fold, averaged over the rounds: probabilities in shape (rows, classes or labels), or numbers."""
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
        if self.label_posterior is None:
            return None
        return self.label_posterior.describe(self.rounds[0].best_guess(self.predictions), self.targets)

    @property
    def noise_matrix(self) -> Array | None:
        """The estimated chance that the class of a row is given the label of a column. Several labels have one each."""
        return None if self.label_posterior is None else self.label_posterior.noise_matrix

    @cached_property
    def by_target(self) -> list["Imputation"]:
        """For several targets, the imputation of each."""
        rounds: Any = self.rounds
        return [
            replace(self, targets=targets, rounds=tuple(one.column(place) for one in rounds), class_names=None)
            for place, targets in enumerate(self.targets.T)
        ]

    def named(self, places: Array) -> Array:
        """What the user calls these classes or targets."""
        return places if self.class_names is None else np.asarray(self.class_names)[places]

    def qq_plot(self) -> "Figure":
        """Held-out CDF values against the uniform. Calibrated imputers lie on the diagonal."""
        from automodel.imputation.plots import qq_plot

        return qq_plot(self.cdf_values, self.ratio, self.calibration[self.ratio])

    def future(self, kind: str, pass_index: int) -> Predictive:
        """What the future targets are drawn from, in one pass over the rows."""
        return self.rounds[pass_index % len(self.rounds)] if kind == "imputed" else self.rounds[0].posterior(self)

    def regions(
        self, features: Any = None, weights: Array | None = None, groups: Array | None = None, disagreement: Any = 0.0
    ) -> RegionCalibration:
        """Calibrate sets or intervals on the out-of-fold predictions. `IntervalCalibration.fit` has the arguments."""
        return self.rounds[0].regions(self, features, weights, groups, disagreement)

    @cached_property
    def usual(self) -> UsualPredictions:
        """What a batch's predictions are compared with, to warn of rows that are unlike the training rows."""
        return self.rounds[0].usual(self)

    def sets(self, probabilities: Any, level: float = 0.9) -> Array:
        """A mask of the classes that each new row may have, which holds the true one about `level` of the time.

        `probabilities` are your trained model's, in shape (rows, classes). With several labels, each label is held for
        `level` of the rows that have it. It warns if the rows are unlike the training rows.
        """
        values = self._new_predictions(probabilities, "sets")
        if values.min(initial=0) < 0 or values.max(initial=0) > 1 + 1e-2:
            raise InputError("sets takes probabilities, from 0 to 1. Apply softmax to logits, or for labels sigmoid.")
        return self._region(values, level)

    def intervals(self, predictions: Any, level: float = 0.9) -> Array:
        """The two ends, along the last axis, of intervals that hold the truth about `level` of the time.

        `predictions` are your trained model's, in the units of the training targets. It warns as `sets` does.
        """
        return self._region(self._new_predictions(predictions, "intervals"), level)

    def _new_predictions(self, given: Any, wanted: str) -> Array:
        if wanted != (offered := self.rounds[0].region_name):
            raise InputError(f"This kind of target has {offered}, and no {wanted}. Call imputation.{offered}.")
        values = np.asarray(given.detach().cpu().double() if hasattr(given, "detach") else given, dtype=np.float64)
        shape = self.predictions.shape[1:]
        values = values[:, 0] if not shape and values.shape[1:] == (1,) else values
        if not values.ndim or values.shape[1:] != shape:
            raise InputError(f"{wanted} takes the shape {('rows', *shape)}, and got {values.shape}. Give a batch.")
        if len(gaps := np.argwhere(~np.isfinite(values))):
            raise InputError(f"The prediction for row {gaps[0, 0]} is NaN or infinite. Check that row's inputs.")
        return values

    def _region(self, values: Array, level: float) -> Array:
        calibrated = self.like_final or self
        region = calibrated._regions.region(values, level)
        calibrated.usual.warn_if_unlike(values, stacklevel=4)
        return region

    @cached_property
    def _regions(self) -> RegionCalibration:
        return self.regions(weights=self.weights)

    def label_issues(self) -> pd.DataFrame:
        """All rows, the most doubtful first, with the columns index, given, suggested, score, probably_wrong, verdict.

        For classes, `score` is the chance that the label is wrong if disagreement is noise, and `verdict` says whether
        it is: "probably wrong", "hard to predict" (the classes may just overlap), "too small to judge" (the class has
        under five rows), or "fine". For numbers, `score` is the chance of a smaller error, given that row's own
        spread; "probably wrong" is what would happen to any row at all in only one data set in ten.
        With several targets there is a line for each row and target, and the column `target` says which.
        """
        table, tie_break = self.rounds[0].doubts(self)
        issues = pd.DataFrame(self.rounds[0].lines(self) | table)
        issues.insert(issues.shape[1] - 1, "probably_wrong", issues["verdict"] == WRONG)
        return issues.iloc[np.lexsort((-tie_break, -table["score"]))].reset_index(drop=True)
