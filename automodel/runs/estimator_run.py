"""A run whose model is a linear regression or a tree."""

import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax
from sklearn.base import clone

from automodel.arrays import Array
from automodel.data.splits import DataSplits
from automodel.errors import InputError
from automodel.estimators.common import CountedRows
from automodel.estimators.linear.regression import AMLinearRegression
from automodel.estimators.trees import AMDecisionTreeClassifier, AMDecisionTreeRegressor
from automodel.imputation.engine import impute
from automodel.imputation.execution.cache import Fold
from automodel.imputation.execution.cluster import on_cluster
from automodel.imputation.predictive import Categorical, Gaussian
from automodel.imputation.record import WEIGHTS
from automodel.imputation.splits import Plan, Split, folds_for
from automodel.models.tree import tree_state
from automodel.runs.outcome import Outcome, calibrate, member
from automodel.runs.settings import Config

LINEAR, TREE = "automodel.models.networks.linear", "automodel.models.tree.Tree"


def uses_estimator(config: Config, splits: DataSplits) -> bool:
    """A linear classifier is a network without hidden layers, and is trained as one."""
    target = config.model.get("_target_")
    fits_table = config.method["name"] == "am" and bool(splits.source.feature_names)
    if target == TREE and not fits_table:
        raise InputError("model=tree needs a table and method=am. Choose another model.")
    return target == TREE or (target == LINEAR and fits_table and splits.task == "regression")


def fit_estimator(config: Config, splits: DataSplits) -> Outcome:
    """Fit the estimator that the config names, and put it in the form that every run is stored in."""
    start, (features, targets) = time.perf_counter(), (tensor.numpy() for tensor in splits.train.tensors)
    options = {"random_state": config.seed, "n_jobs": config.imputation.n_jobs}
    fit = _fit_tree if config.model["_target_"] == TREE else _fit_linear
    with on_cluster(config.imputation.scheduler):
        outcome = fit(config, splits, features, targets, options)
    return replace(outcome, metrics={"seconds": time.perf_counter() - start})


def _fit_linear(
    config: Config, splits: DataSplits, features: Array, targets: Array, options: dict[str, Any]
) -> Outcome:
    paper = {"penalty": config.method["penalty"], "per": config.method["per"], "recipe": "paper"}
    fitted = AMLinearRegression(**(paper if config.recipe.name == "paper" else {}), **options)
    fitted.fit(features, targets, splits.groups, sample_weight=splits.weights)

    def kept(slopes: Array, intercept: Any, scale: Any) -> dict[str, Any]:
        # The intercept stays out of the weights, whose single precision would round a large one.
        return {
            f"{WEIGHTS}1.weight": slopes[None],
            f"{WEIGHTS}1.bias": np.zeros(1),
            "centre": intercept,
            "scale": scale,
        }

    imputation = replace(fitted.imputation_, models=tuple(kept(**model) for model in fitted.imputation_.models))
    final = member(kept(fitted.coef_, fitted.intercept_, fitted.sigma_))
    return Outcome(final, {}, imputation, coefficients=list(fitted.coef_), regions=fitted.intervals_)


def _fit_tree(config: Config, splits: DataSplits, features: Array, targets: Array, options: dict[str, Any]) -> Outcome:
    kind = AMDecisionTreeRegressor if splits.classes == 1 else AMDecisionTreeClassifier
    fitted = kind(**options).fit(features, targets, splits.groups, sample_weight=splits.weights)
    imputation = fitted.imputation_
    if splits.classes > 1 and len(fitted.classes_) < splits.classes:
        raise InputError("A class has no training row, which model=tree cannot handle. Add rows, or use model=mlp.")
    # The future comes from other trees than this one, so its sets and intervals get out-of-fold fits of their own.
    # An interval is laid around one tree, and a set comes from the average of many, so the scores must be alike.
    rounds, folds = (2, 10) if splits.classes == 1 else (12, 5)
    rows = CountedRows.of(features, targets, splits.groups, splits.weights)
    plan = Plan(rounds, folds_for(folds, len(rows.target), rows.groups), (1.0,), seed=config.seed)
    imputer = partial(_refit_tree, fitted.estimator_, rows, splits.classes)
    calibration = impute(imputer, rows.target, plan, groups=rows.groups, n_jobs=options["n_jobs"])
    regions = calibrate(calibration.predictions, rows.target, rows.features, rows.weights, rows.groups)
    curves = pd.DataFrame(
        {"future": fitted.future_losses_}, pd.RangeIndex(1, len(fitted.future_losses_) + 1, name="depth")
    )
    final = member(_kept_tree(fitted.estimator_, splits.classes))
    return Outcome(final, {}, imputation, calibration, curves, regions=regions)


def _kept_tree(tree: Any, outputs: int) -> dict[str, Array]:
    return {f"{WEIGHTS}{name}": array for name, array in tree_state(tree, outputs).items()}


def _refit_tree(template: Any, rows: CountedRows, outputs: int, split: Split) -> Fold:
    features, targets = rows.features, rows.target
    tree = clone(template).fit(features[split.future], targets[split.future], rows.weights[split.future])
    kept = _kept_tree(tree, outputs)
    values = kept[f"{WEIGHTS}value"][tree.apply(features[split.held_out])]
    if outputs > 1:
        return Fold(Categorical(softmax(values, axis=1)), kept)
    predictive = Gaussian.from_errors(values[:, 0], tree.predict(features[split.future]) - targets[split.future])
    return Fold(predictive, {**kept, "scale": predictive.scale[0]})
