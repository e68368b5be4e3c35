"""The ensemble's boosted trees: scikit-learn's histogram boosting, fitted on each fold and kept as arrays."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import cache, partial
from itertools import islice
from typing import TypeAlias

import numpy as np
from joblib import Parallel, delayed
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from threadpoolctl import ThreadpoolController

from automodel.arrays import Array
from automodel.estimators.tabular.problem import Candidate, Problem
from automodel.imputation.splits import Split
from automodel.models.ensemble.leaves import MOST_MASKED_LEAVES
from automodel.models.ensemble.trees import Nodes, Trees
from automodel.seeds import derive_seed

KIND = "boosted trees"
MOST_CLASSES = 30  # Each round grows a tree for every class.
MOST_ROUNDS, MOST_TREES = 400, 800
STAGES = (4, 10, 20)  # The folds are checked 20 times in a whole run, which may end after 4 or 10 of them.
WORTH_GOING_ON = 0.997  # the loss at a stage's last check, over that at the one before
FEWEST_ROWS = 30
UNSEEN_CLASS = -10.0  # its score

Booster: TypeAlias = HistGradientBoostingClassifier | HistGradientBoostingRegressor


def boosting_candidate(problem: Problem, n_jobs: int | None) -> Candidate | None:
    """Boosting for as many rounds as do best on the folds; None for too few rows or too many classes."""
    if problem.outputs > MOST_CLASSES or len(problem.inputs) < FEWEST_ROWS:
        return None
    if any(np.ptp(problem.targets[split.future]) == 0 for split in problem.splits):
        return None
    booster = _Booster(problem)
    extend = partial(_Booster.extend, booster)
    models: Sequence[Booster | None] = [None] * len(problem.splits)
    candidates: list[Candidate] = []
    for checks in STAGES:
        calls = (delayed(extend)(model, split, checks) for model, split in zip(models, problem.splits, strict=True))
        models, scores = zip(*Parallel(n_jobs)(calls), strict=True)
        for check in range(len(candidates), checks):
            candidates.append(
                problem.candidate(KIND, [one[check] for one in scores], partial(booster.final, check + 1))
            )
        if problem.mean(candidates[-1].losses) >= WORTH_GOING_ON * problem.mean(candidates[-2].losses):
            break
    return problem.best(candidates)


class _Booster:
    """Fits to inputs that are binned here, once: scikit-learn would do it for each fit, and slowly under weights."""

    def __init__(self, problem: Problem) -> None:
        self.problem, (rows, columns) = problem, problem.inputs.shape
        rounds = min(MOST_ROUNDS, MOST_TREES // (problem.outputs if problem.outputs > 2 else 1))
        self.rounds_per_check = math.ceil(rounds / STAGES[-1])
        # The search for a split takes time for each bin of each column, however few the rows.
        bins = int(np.clip(10 * rows // columns // problem.outputs, 32, 255))
        self.edges = [_bin_edges(column, bins) for column in problem.inputs.T]
        self.binned = np.column_stack(
            [
                np.searchsorted(edges, column).astype(np.uint8)
                for edges, column in zip(self.edges, problem.inputs.T, strict=True)
            ]
        )
        self.options = {
            "learning_rate": min(0.2, (28 if rows < 20_000 else 48) / rounds),
            "max_leaf_nodes": int(np.clip(math.sqrt(rows) / 2.5, 4, MOST_MASKED_LEAVES)),
            "min_samples_leaf": int(np.clip(math.sqrt(rows) / 4, 2, 20)),
            "l2_regularization": 0.0 if problem.outputs == 1 else 0.5,
            "max_features": 0.4 if columns > 5 else 0.7,
            "max_bins": bins,
            "early_stopping": False,
            "warm_start": True,
        }

    def fit(self, model: Booster | None, rows: Array, checks: int, seed: int) -> Booster:
        kind = HistGradientBoostingRegressor if self.problem.outputs == 1 else HistGradientBoostingClassifier
        model = kind(**self.options, random_state=seed) if model is None else model
        model.set_params(max_iter=checks * self.rounds_per_check)
        return model.fit(self.binned[rows], self.problem.fitted_targets[rows], self.problem.sample_weight(rows))

    def extend(self, model: Booster | None, split: Split, checks: int) -> tuple[Booster, list[Array]]:
        """Boost a fold's model up to this check. Also gives its held-out scores at each check."""
        with _one_thread():
            model = self.fit(model, split.future, checks, split.seed)
            staged = model.staged_predict if self.problem.outputs == 1 else model.staged_decision_function
            stages = islice(staged(self.binned[split.held_out]), self.rounds_per_check - 1, None, self.rounds_per_check)
            return model, [self._for_all_classes(model, scores.reshape(len(split.held_out), -1)) for scores in stages]

    def _for_all_classes(self, model: Booster, scores: Array) -> Array:
        if self.problem.outputs == 1:
            return scores
        whole = np.full((len(scores), self.problem.outputs), UNSEEN_CLASS)
        whole[:, model.classes_] = _one_for_each_class(scores)
        return whole

    def final(self, checks: int) -> Trees:
        """Fitted to all rows."""
        with _one_thread():
            model = self.fit(None, np.arange(len(self.binned)), checks, derive_seed(self.problem.seed, KIND))
        widen = _one_for_each_class if self.problem.outputs == 2 else np.asarray
        # scikit-learn has no public way to these trees. A test compares the two sets of predictions.
        rounds, start = model._predictors, model._baseline_prediction
        edges = np.array([np.pad(edges, (0, 256 - len(edges)), constant_values=np.inf) for edges in self.edges])
        trees = [
            Nodes(
                np.where(nodes["is_leaf"], -1, nodes["left"].astype(np.int64)),
                nodes["right"].astype(np.int64),
                nodes["feature_idx"],
                edges[nodes["feature_idx"], nodes["num_threshold"].clip(0, 255).astype(int)],
                widen(nodes["value"][:, None]),
            )
            for nodes in (tree.nodes for one_round in rounds for tree in one_round)
        ]
        return Trees.join(trees, widen(start)[0], sums=len(rounds[0]))


def _one_thread() -> AbstractContextManager[object]:
    """Small trees gain nothing from threads, and on a busy machine their waiting slows the fit many times over."""
    return _openmp().limit(limits=1)


@cache
def _openmp() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")


def _one_for_each_class(scores: Array) -> Array:
    """For two classes, boosting gives only the log odds."""
    return scores * [-0.5, 0.5] if scores.shape[1] == 1 else scores


def _bin_edges(column: Array, bins: int) -> Array:
    """Halfway between neighbouring values, with about as many rows in each bin. A bin includes its upper edge."""
    values, counts = np.unique(column, return_counts=True)
    edges = (values[:-1].astype(np.float64) + values[1:]) / 2
    if len(values) <= bins:
        return edges
    # A common value fills no more than one bin, so that a column of mostly zeros keeps bins for its other values.
    filled = np.cumsum(np.minimum(counts, len(column) / bins))
    return edges[np.unique(np.searchsorted(filled, filled[-1] * np.arange(1, bins) / bins).clip(max=len(edges) - 1))]
