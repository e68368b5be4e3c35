"""The ensemble's boosted trees: scikit-learn's histogram boosting, fitted on each fold and kept as arrays."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import cache, partial
from itertools import chain, islice
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import ThreadpoolController

from automodel.arrays import Array
from automodel.estimators.tabular.problem import Candidate, Fold, Problem
from automodel.estimators.tabular.stacking import stacked_losses
from automodel.models.ensemble.leaves import MOST_MASKED_LEAVES
from automodel.models.ensemble.trees import Nodes, Trees

KIND = "boosted trees"
MOST_CLASSES = 30  # Each round grows a tree for every class, label or number.
MOST_ROUNDS, MOST_TREES = 400, 800
STAGES = (2, 4, 7, 10)  # The folds are checked 10 times in a whole run, which may end after 2, 4 or 7 of them.
WORTH_GOING_ON = 0.997  # the loss at a stage's last check, over that at the one before
FEWEST_ROWS = 30
TREE_COST = 0.004  # see `Candidate.cost`


def boosting_candidates(
    problem: Problem, others: Sequence[Candidate], n_jobs: int | None
) -> tuple[list[Candidate], Array]:
    """Boosting, for as long as that improves its average with the `others`; none for few rows or many classes.

    Also gives what each fold's first stage gained from each column, or equal gains.
    """
    gains = np.ones((len(problem.folds), problem.whole.inputs.shape[1]))
    alike = any(not np.ptp(problem.targets[fold.rows], axis=0).any() for fold in problem.folds)
    if alike or problem.target.outputs > MOST_CLASSES or len(problem.targets) < FEWEST_ROWS:
        return [], gains
    booster = _Booster(problem)
    folds = [fold._replace(inputs=booster.binned(fold.inputs)) for fold in problem.folds]
    models: Sequence[list[Any]] = [[]] * len(folds)
    candidates: dict[int, Candidate] = {}
    losses = {0: stacked_losses(problem, others)}
    for checks in STAGES:
        calls = (delayed(booster.extend)(own, fold, checks) for own, fold in zip(models, folds, strict=True))
        models, scores = zip(*Parallel(n_jobs)(calls), strict=True)
        gains = gains if candidates else np.array([sum(map(_gains, own)) for own in models])
        for check in range(len(losses), checks + 1):
            cost = TREE_COST * check * booster.rounds_per_check * sum(one.n_trees_per_iteration_ for one in models[0])
            finish = partial(booster.final, check)
            candidates[check] = problem.candidate(KIND, [one[check - 1] for one in scores], finish, cost)
            losses[check] = stacked_losses(problem, [*others, candidates[check]])
        if problem.mean(losses[checks]) >= WORTH_GOING_ON * problem.mean(losses[checks - 1]):
            break
    return [candidates[problem.best({check: losses[check] for check in candidates})]], gains


class _Booster:
    """Fits to inputs that are binned here: scikit-learn would do it at each stage, and slowly under weights."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.target, (rows, columns) = problem, problem.target, problem.whole.inputs.shape
        rounds = min(MOST_ROUNDS, MOST_TREES // self.target.outputs)
        self.rounds_per_check = math.ceil(rounds / STAGES[-1])
        # The search for a split takes time for each bin of each column, however few the rows.
        bins = int(np.clip(10 * rows // columns // self.target.outputs, 32, 255))
        self.edges = [_bin_edges(column, bins) for column in problem.whole.inputs.T]
        self.options = {
            "learning_rate": min(0.2, (28 if rows < 20_000 else 48) / rounds),
            "max_leaf_nodes": int(np.clip(math.sqrt(rows) / 2.5, 4, MOST_MASKED_LEAVES)),
            "min_samples_leaf": int(np.clip(math.sqrt(rows) / 4, 2, 20)),
            "max_features": 0.4 if columns > 5 else 0.7,
            "max_bins": bins,
            "early_stopping": False,
            "warm_start": True,
        }

    def binned(self, inputs: Array) -> Array:
        columns = zip(self.edges, inputs.T, strict=True)
        return np.column_stack([np.searchsorted(edges, column).astype(np.uint8) for edges, column in columns])

    def fit(self, models: list[Any], fold: Fold, checks: int) -> list[Any]:
        """Goes on with a fold's `models`, or starts them. Each of several targets has its own."""
        labels, weights = self.problem.for_scikit_learn(fold.rows)
        each, inputs = np.atleast_2d(labels.T), fold.inputs[fold.rows]
        models = models or [self.target.booster(**self.options, random_state=fold.seed) for _ in each]
        with _one_thread():
            for model, own in zip(models, each, strict=True):
                model.set_params(max_iter=checks * self.rounds_per_check).fit(inputs, own, weights)
        return models

    def extend(self, models: list[Any], fold: Fold, checks: int) -> tuple[list[Any], Array]:
        """Boost a fold's models up to this check. Also gives their held-out scores, (checks, rows, outputs)."""

        def at_checks(model: Any) -> list[Array]:
            rounds = self.target.staged_scores(model, fold.inputs[fold.held_out])
            stages = islice(rounds, self.rounds_per_check - 1, None, self.rounds_per_check)
            return [self.target.widen(model, scores.reshape(len(fold.held_out), -1)) for scores in stages]

        models = self.fit(models, fold, checks)
        with _one_thread():
            return models, np.concatenate([at_checks(model) for model in models], axis=2)

    def final(self, checks: int) -> Trees:
        """Fitted to all rows."""
        whole = self.problem.whole
        models = self.fit([], whole._replace(inputs=self.binned(whole.inputs)), checks)
        # scikit-learn has no public way to these trees. A test compares the two sets of predictions.
        rounds = [list(chain(*together)) for together in zip(*(model._predictors for model in models), strict=True)]
        start = np.hstack([self.target.widen(model, model._baseline_prediction)[0] for model in models])
        sums = len(rounds[0])
        edges = np.array([np.pad(edges, (0, 256 - len(edges)), constant_values=np.inf) for edges in self.edges])
        trees = [
            Nodes(
                np.where(nodes["is_leaf"], -1, nodes["left"].astype(np.int64)),
                nodes["right"].astype(np.int64),
                nodes["feature_idx"],
                edges[nodes["feature_idx"], nodes["num_threshold"].clip(0, 255).astype(int)],
                self.target.widen(models[0], nodes["value"][:, None]) if sums == 1 else nodes["value"][:, None],
            )
            for nodes in (tree.nodes for one_round in rounds for tree in one_round)
        ]
        return Trees.join(trees, start, sums)


def _gains(model: Any) -> Array:
    """How far the splits on each column lowered the loss."""
    nodes = np.concatenate([tree.nodes for one_round in model._predictors for tree in one_round])
    splits = nodes[nodes["is_leaf"] == 0]
    return np.bincount(splits["feature_idx"], splits["gain"], model.n_features_in_)


def _one_thread() -> AbstractContextManager[object]:
    """Small trees gain nothing from threads, and on a busy machine their waiting slows the fit many times over."""
    return _openmp().limit(limits=1)


@cache
def _openmp() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")


def _bin_edges(column: Array, bins: int) -> Array:
    """Halfway between neighbouring values, with about as many rows in each bin. A bin includes its upper edge."""
    values, counts = np.unique(column, return_counts=True)
    edges = (values[:-1].astype(np.float64) + values[1:]) / 2
    if len(values) <= bins:
        return edges
    # A common value fills no more than one bin, so that a column of mostly zeros keeps bins for its other values.
    filled = np.cumsum(np.minimum(counts, len(column) / bins))
    return edges[np.unique(np.searchsorted(filled, filled[-1] * np.arange(1, bins) / bins).clip(max=len(edges) - 1))]
