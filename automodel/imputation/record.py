"""What an imputation found, and the future that follows from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from automodel.arrays import Array
from automodel.imputation.calibration import Calibration, measure_calibration
from automodel.imputation.posterior import (
    LabelPosterior,
    checked_by_agreement,
    fit_label_posterior,
    fit_version_1_posterior,
    target_posterior,
    too_small_to_judge,
)
from automodel.imputation.predictive import Categorical, Gaussian, Predictive
from automodel.imputation.splits import Plan
from automodel.seeds import derive_seed
from automodel.uncertainty.spread import tail_chance

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WEIGHTS = "weights/"  # before the names of the tensors in each of an imputation's `models`
FUTURES = ("posterior", "imputed")
WRONG, HARD, TOO_SMALL, FINE = "probably wrong", "hard to predict", "too small to judge", "fine"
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
        class_names: What `label_issues()` calls each class. Without them it gives the classes' indices.
        version: 1 judges labels as the first release did, so that what it stored keeps its answers.
    """

    ratio: float
    calibration: dict[float, Calibration]
    cdf_values: Array = field(repr=False)
    targets: Array = field(repr=False)
    rounds: tuple[Predictive, ...] = field(repr=False)
    cached_seconds: float = field(default=0.0, repr=False)  # what the folds from the cache took when they were fitted
    models: tuple[Mapping[str, Array], ...] = field(default=(), repr=False)  # what the chosen ratio's imputers kept
    class_names: Array | None = field(default=None, repr=False)
    version: int = field(default=2, repr=False)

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
        vars(self).update({"version": 1} | {_VERSION_1_NAMES.get(name, name): value for name, value in state.items()})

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
        if not isinstance(self.rounds[0], Categorical):
            return None
        if self.version == 1:
            return fit_version_1_posterior(self.predictions, self.targets)
        posterior = fit_label_posterior(self.predictions, self.targets)
        if len(self.rounds) == 1:
            return posterior
        return checked_by_agreement(posterior, self.rounds[0].expectation(), self.rounds[1].expectation(), self.targets)

    @property
    def noise_rate(self) -> float | None:
        """The share of labels that the evidence shows to be wrong, for classes. Overlap does not count."""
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
        """All rows, the most doubtful first, with the columns index, given, suggested, score, probably_wrong, verdict.

        For classes, `score` is the chance that the label is wrong if disagreement is noise, and `verdict` says whether
        it is: "probably wrong", "hard to predict" (the classes may just overlap), "too small to judge" (the class has
        under five rows), or "fine". For numbers, `score` is the chance of a smaller error, given that row's own
        spread; "probably wrong" is what would happen to any row at all in only one data set in ten.
        """
        table, tie_break = self._number_issues() if self.label_posterior is None else self._class_issues()
        issues = pd.DataFrame({"index": np.arange(len(tie_break)), **table})
        issues.insert(4, "probably_wrong", issues["verdict"] == WRONG)
        return issues.iloc[np.lexsort((-tie_break, -table["score"]))].reset_index(drop=True)

    def _class_issues(self) -> tuple[dict[str, Array], Array]:
        posterior, given, predicted = self.label_posterior, self.targets, self.predictions.argmax(axis=1)
        assert posterior is not None
        score = posterior.doubt if posterior.suspicion is None else posterior.suspicion
        wrong, small = (posterior.doubt > 0.5) & (score > 0.5), too_small_to_judge(given)
        verdict = np.select([wrong, small, (predicted != given) | (score > 0.5)], [WRONG, TOO_SMALL, HARD], FINE)
        suggested = posterior.probabilities.argmax(axis=1)
        if self.version > 1:
            suggested = np.where(verdict == HARD, predicted, suggested)
        names = np.arange(self.predictions.shape[1]) if self.class_names is None else np.asarray(self.class_names)
        table = {"given": names[given], "suggested": names[suggested], "score": score, "verdict": verdict}
        return table, -self.predictions[np.arange(len(given)), given]

    def _number_issues(self) -> tuple[dict[str, Array], Array]:
        if isinstance(self.rounds[0], Gaussian) and self.version > 1:
            chance = tail_chance(self.predictions, self.targets)
            score, surprise = 1 - chance, -chance
        else:
            rng = np.random.default_rng(0)
            cdf = np.mean([predictive.cdf(self.targets, rng) for predictive in self.rounds], axis=0)
            score, surprise = np.abs(2 * cdf - 1), np.abs(self.targets - self.predictions)
        verdict = np.where(score > 1 - 0.1 / len(score), WRONG, FINE)
        return {"given": self.targets, "suggested": self.predictions, "score": score, "verdict": verdict}, surprise
