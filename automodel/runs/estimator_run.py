"""A run whose model is a linear regression or a tree."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.base import clone

from automodel.arrays import Array
from automodel.data.splits import DataSplits
from automodel.errors import InputError
from automodel.estimators.common import CountedRows
from automodel.estimators.linear.regression import AMLinearRegression
from automodel.estimators.trees import AMDecisionTreeClassifier, AMDecisionTreeRegressor
from automodel.fitting.tasks import Task, make_task
from automodel.imputation.engine import impute
from automodel.imputation.execution.cache import Fold
from automodel.imputation.execution.cluster import on_cluster
from automodel.imputation.record import WEIGHTS
from automodel.imputation.splits import Plan, Split, folds_for
from automodel.models.tree import tree_state
from automodel.runs.outcome import Outcome, member
from automodel.runs.settings import Config

LINEAR, TREE = "automodel.models.networks.linear", "automodel.models.tree.Tree"
# For each kind of target: its tree, and the rounds and folds of the fits that its regions are calibrated on.
# An interval is laid around one tree, and a set comes from the average of many, so the scores must be alike.
TREES = {"regression": (AMDecisionTreeRegressor, 2, 10), "classification": (AMDecisionTreeClassifier, 12, 5)}
LINEAR_TASKS = ("regression",)  # For any other, or for rows in time, a linear model is a network without hidden layers.


def uses_estimator(config: Config, splits: DataSplits) -> bool:
    """Whether the model is fitted by one of the scikit-learn estimators."""
    target = config.model.get("_target_")
    fits_table = config.method["name"] == "am" and bool(splits.source.feature_names)
    if target == TREE and not fits_table:
        raise InputError("model=tree needs a table and method=am. Choose another model.")
    if target == TREE and (splits.task not in TREES or splits.order is not None):
        what = "several targets" if splits.order is None else "data.order"
        raise InputError(f"model=tree does not take {what}. Use model=ensemble, which has trees too, or model=mlp.")
    return target == TREE or (target == LINEAR and fits_table and splits.task in LINEAR_TASKS and splits.order is None)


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
    kind, rounds, folds = TREES[splits.task]
    fitted = kind(**options).fit(features, targets, splits.groups, sample_weight=splits.weights)
    imputation = fitted.imputation_
    if len(getattr(fitted, "classes_", ())) < len(splits.source.class_names):
        raise InputError("A class has no training row, which model=tree cannot handle. Add rows, or use model=mlp.")
    # The future comes from other trees than this one, so its sets and intervals get out-of-fold fits of their own.
    rows = CountedRows.of(features, targets, splits.groups, splits.weights)
    plan = Plan(rounds, folds_for(folds, len(rows.target), rows.groups), (1.0,), seed=config.seed)
    imputer = partial(
        _refit_tree, fitted.estimator_, rows, splits.fold_features, make_task(splits.task), splits.classes
    )
    calibration = impute(imputer, rows.target, plan, groups=rows.groups, n_jobs=options["n_jobs"])
    regions = calibration.regions(rows.features, rows.weights, rows.groups)
    curves = pd.DataFrame(
        {"future": fitted.future_losses_}, pd.RangeIndex(1, len(fitted.future_losses_) + 1, name="depth")
    )
    final = member(_kept_tree(fitted.estimator_, splits.classes))
    return Outcome(final, {}, imputation, calibration, curves, regions=regions)


def _kept_tree(tree: Any, outputs: int) -> dict[str, Array]:
    return {f"{WEIGHTS}{name}": array for name, array in tree_state(tree, outputs).items()}


def _refit_tree(
    template: Any,
    rows: CountedRows,
    fold_features: Callable[[Array], Array] | None,
    task: Task,
    outputs: int,
    split: Split,
) -> Fold:
    features, targets = rows.features, rows.target
    if fold_features is not None:  # So that no held-out target is in the features.
        features = fold_features(np.flatnonzero(rows.counted)[np.unique(split.future)])[rows.counted]
    tree = clone(template).fit(features[split.future], targets[split.future], rows.weights[split.future])
    kept = _kept_tree(tree, outputs)
    predictions = task.predict(torch.from_numpy(kept[f"{WEIGHTS}value"][tree.apply(features)])).numpy()
    predictive = task.predictive(predictions[split.held_out], predictions[split.future], targets[split.future])
    spread = {name: values[0] for name, values in predictive.arrays().items() if name == "scale"}
    return Fold(predictive, kept | spread)
