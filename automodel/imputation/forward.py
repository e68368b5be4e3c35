"""The imputation of rows in time, whose first block has nothing before it to be predicted from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from automodel.arrays import Array
from automodel.imputation.posterior import LabelPosterior
from automodel.imputation.predictive import Predictive
from automodel.imputation.record import Imputation
from automodel.uncertainty.conformal import RegionCalibration, relative_weights
from automodel.uncertainty.shift import UsualPredictions

TOO_EARLY = "too early to judge"
ONLY_RANKED = "In time, wrong labels cannot be told from change, so doubtful labels are ranked and not counted."
NEGLIGIBLE = 1e-6  # A row with this share of its weight counts only where there are no others.


class _Trusting(Imputation):
    """Labels that have changed with time look wrong to earlier imputers, and a fit must not be taught the old ones."""

    @cached_property
    def label_posterior(self) -> LabelPosterior | None:
        if (found := self.rounds[0].weigh_labels(self)) is None:
            return None
        given, matrix = self.rounds[0].certain(self.targets).expectation(), found.noise_matrix
        return LabelPosterior(given, 0 * matrix + np.eye(matrix.shape[-1]), 0 * found.doubt, found.suspicion)

    @property
    def noise_summary(self) -> str | None:
        return None if self.label_posterior is None else ONLY_RANKED


@dataclass(frozen=True)
class ForwardImputation(Imputation):
    """It speaks of the `judged` rows alone. The others' `predictions` are NaN, and their targets are trusted.

    `folds` has the number of the fold that held each judged row out.
    """

    judged: Array = field(kw_only=True, repr=False)
    folds: Array = field(kw_only=True, repr=False)

    @classmethod
    def around(cls, later: Imputation, held_out: Sequence[Array], targets: Array) -> Imputation:
        """From the imputation of the rows that the folds `held_out`, and all rows' `targets`."""
        folds = np.full(len(targets), -1)
        for fold, rows in enumerate(held_out):
            folds[rows] = fold
        if (judged := folds >= 0).all():
            return later
        early = np.count_nonzero(~judged)
        unknown = later.rounds[0].changed(lambda values: np.full((early, *values.shape[1:]), np.nan, values.dtype))
        return cls(**_fields(later.with_uncounted_rows(judged, unknown, targets)), judged=judged, folds=folds)

    @cached_property
    def later(self) -> Imputation:
        """That of the judged rows alone."""
        rounds = tuple(one.changed(lambda values: values[self.judged]) for one in self.rounds)
        return replace(_Trusting(**_fields(self)), targets=self.targets[self.judged], rounds=rounds, weights=None)

    @property
    def label_posterior(self) -> LabelPosterior | None:
        return self.later.label_posterior

    @property
    def noise_summary(self) -> str | None:
        return self.later.noise_summary

    @property
    def usual(self) -> UsualPredictions:
        return self.later.usual

    def future(self, kind: str, pass_index: int) -> Predictive:
        later, places = self.later.future(kind, pass_index), list(map(np.flatnonzero, (self.judged, ~self.judged)))
        return later.assemble([later, later.certain(self.targets[~self.judged])], places)

    def regions(
        self, features: Any = None, weights: Array | None = None, groups: Array | None = None, disagreement: Any = 0.0
    ) -> RegionCalibration:
        """Calibrated on the worse half of the folds, since the future is seldom as kind as the past was on average.

        Widths do not follow the `features`, from which they would learn in which periods the errors were large.
        """
        later, folds = self.later, self.folds[self.judged]
        weights = relative_weights(weights, len(self.judged))[self.judged]
        losses = later.rounds[0].held_out_losses(later.predictions, later.targets)
        means = np.bincount(folds, weights * losses) / np.bincount(folds, weights).clip(min=NEGLIGIBLE)
        is_worse = np.isin(folds, np.argsort(-means)[: max(1, len(means) // 2)])
        groups = None if groups is None else groups[self.judged]
        return later.regions(None, weights * np.where(is_worse, 1, NEGLIGIBLE), groups, disagreement)

    def label_issues(self) -> pd.DataFrame:
        issues = self.later.label_issues()
        issues["index"] = np.flatnonzero(self.judged)[issues["index"]]
        early = pd.DataFrame(self.rounds[0].lines(self))
        early = early[~self.judged[early["index"]]]
        early = early.assign(suggested=early["given"], score=0.0, probably_wrong=False, verdict=TOO_EARLY)
        return pd.concat([issues, early], ignore_index=True)


def _fields(imputation: Imputation) -> dict[str, Any]:
    return {one.name: getattr(imputation, one.name) for one in fields(Imputation)}
