"""90% intervals beside MAPIE's, around the same gradient-boosted models in the same folds."""

from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from joblib import Memory
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.model_selection import PredefinedSplit

from automodel.arrays import Array
from automodel.imputation.repeats import group_repeats
from automodel.imputation.splits import Plan
from automodel.uncertainty.intervals import IntervalCalibration
from scripts.real_tables import read_table
from scripts.store import Store
from scripts.tables import mean_and_error, table
from scripts.uncertainty.inputs import LEVEL, SPLITS, split_matrix

TABLES = ("concrete", "kin8nm", "airfoil", "wine-red", "california", "energy", "abalone")


def _boost(features: Array, target: Array) -> Any:
    return HistGradientBoostingRegressor(random_state=0).fit(features, target)


class Remembered(RegressorMixin, BaseEstimator):
    """Boosting that is fitted once for each set of rows, so that every method gets the very same models."""

    def __init__(self, cache: Path) -> None:
        self.cache = cache

    def fit(self, X: Array, y: Array) -> Self:
        """Fit, or recall the fit."""
        self.model_ = Memory(self.cache, verbose=0).cache(_boost)(np.ascontiguousarray(X), y)
        self.n_features_in_ = X.shape[1]
        return self

    def predict(self, X: Array) -> Array:
        """As the boosting does."""
        return self.model_.predict(X)


class Trial:
    """One split of one table, with the fold models' predictions."""

    def __init__(self, name: str, seed: int, cache: Path) -> None:
        real = read_table(name)
        features, train, test = split_matrix(real, seed)
        self.known, self.new = (features[train], real.target[train]), (features[test], real.target[test])
        self.seed, self.cache, self.groups = seed, cache, group_repeats(features[train])
        plan = Plan(1, 5, seed=seed)
        self.folds, self.out_of_fold, self.predictions = np.zeros(len(train), int), np.zeros(len(train)), 0.0 * test
        fitted = np.zeros((plan.folds, len(train)))
        for fold, split in enumerate(plan.splits(plan.group_codes(len(train), self.groups), 0, 1.0)):
            model = Remembered(cache).fit(*(part[split.future] for part in self.known))
            self.folds[split.held_out], fitted[fold] = fold, model.predict(self.known[0])
            self.out_of_fold[split.held_out] = fitted[fold, split.held_out]
            self.predictions += model.predict(self.new[0]) / plan.folds
        self.disagreement = float(fitted.var(axis=0).mean())

    def judge(self, ends: Array) -> list[float]:
        """The mean interval score, then the coverage in each quarter of the predictions."""
        (lower, upper), target = ends.T, self.new[1]
        missed = np.maximum(lower - target, 0) + np.maximum(target - upper, 0)
        quarters = np.array_split(missed[np.argsort(self.predictions)] == 0, 4)
        return [float(np.mean(upper - lower + 2 / (1 - LEVEL) * missed)), *(float(part.mean()) for part in quarters)]


def ours(name: str, seed: int, cache: Path) -> list[float]:
    """How our intervals are judged on one split."""
    trial = Trial(name, seed, cache)
    calibration = IntervalCalibration.fit(
        trial.out_of_fold, trial.known[1], trial.known[0], groups=trial.groups, disagreement=trial.disagreement
    )
    return trial.judge(calibration.intervals(trial.predictions, LEVEL, trial.new[0]))


def mapie(name: str, seed: int, cache: Path) -> dict[str, list[float]]:
    """The same for each of MAPIE's methods. The last two cannot use folds, and calibrate on a quarter of the rows."""
    from mapie.conformity_scores import ResidualNormalisedScore
    from mapie.regression import ConformalizedQuantileRegressor, CrossConformalRegressor, SplitConformalRegressor

    trial, fitted = Trial(name, seed, cache), {}
    crossed = {"CV": ("absolute", "base"), "CV+": ("absolute", "plus"), "CV-minmax": ("absolute", "minmax")}
    if min(trial.known[1].min(), trial.out_of_fold.min(), trial.predictions.min()) > 0:
        crossed["CV+, gamma"] = ("gamma", "plus")
    for label, (score, method) in crossed.items():
        regressor = CrossConformalRegressor(Remembered(cache), LEVEL, score, method, PredefinedSplit(trial.folds))
        fitted[label] = regressor.fit_conformalize(*trial.known)
    spread = ResidualNormalisedScore(RandomForestRegressor(30, min_samples_leaf=10, random_state=0), random_state=0)
    cut = len(trial.folds) * 3 // 4
    for label, regressor in {
        "normalised": SplitConformalRegressor(Remembered(cache), LEVEL, spread, prefit=False),
        "quantile": ConformalizedQuantileRegressor(HistGradientBoostingRegressor("quantile", quantile=0.5), LEVEL),
    }.items():
        regressor.fit(*(part[:cut] for part in trial.known))
        fitted[label] = regressor.conformalize(*(part[cut:] for part in trial.known))
    return {label: trial.judge(one.predict_interval(trial.new[0])[1][:, :, 0]) for label, one in fitted.items()}


def intervals_table(store: Store, cache: Path) -> str:
    """A line for each table, with MAPIE's method of the least mean score on it."""
    lines = []
    for name in TABLES:
        found, peers = (
            [
                store.get(f"intervals {run.__name__} {name} {seed}", partial(run, name, seed, cache))
                for seed in range(SPLITS)
            ]
            for run in (ours, mapie)
        )
        methods = {label: np.array([one[label] for one in peers]) for label in set.intersection(*map(set, peers))}
        best, scores = min(methods, key=lambda label: methods[label][:, 0].mean()), np.array(found)[:, 0]
        quarters = [" ".join(f"{share:.2f}" for share in np.mean(one, axis=0)[1:]) for one in (found, methods[best])]
        lines.append([name, *quarters, best, float(scores.mean()), mean_and_error(scores / methods[best][:, 0])])
    header = ["Table", "Coverage by quarter", "MAPIE's", "MAPIE's best method", "Interval score", "Over MAPIE's"]
    return table(header, lines)
