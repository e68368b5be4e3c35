"""The ensemble's extra trees: scikit-learn's, fitted on each fold and kept as arrays."""

import math
from functools import partial
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from automodel.arrays import Array
from automodel.estimators.tabular.problem import Candidate, Fold, Problem
from automodel.estimators.tabular.targets import Target
from automodel.models.ensemble.trees import Nodes, Trees

KIND = "extra trees"
FOLD_TREES, FINAL_TREES = 32, 40
TREE_COST = 0.1  # see `Candidate.cost`
MOST_ROWS = 12_000  # for each tree
MOST_LEAF_VALUES = 60_000  # in each tree, which bounds the size of the stored forest


def forest_candidate(problem: Problem, n_jobs: int | None) -> Candidate:
    """Judged by a small forest on each fold. New rows get one forest, grown on all rows."""
    scores = Parallel(n_jobs)(delayed(_held_out_scores)(problem, fold) for fold in problem.folds)
    return problem.candidate(KIND, scores, partial(_grow, problem, problem.whole, FINAL_TREES), TREE_COST * FINAL_TREES)


def _held_out_scores(problem: Problem, fold: Fold) -> Array:
    return fold.scores(_grow(problem, fold, FOLD_TREES))


def _grow(problem: Problem, fold: Fold, trees: int) -> Trees:
    rows = len(fold.rows)
    forest = problem.target.forest(
        fold.inputs.shape[1],
        n_estimators=trees,
        min_samples_leaf=math.ceil(min(rows, MOST_ROWS) * problem.target.outputs / MOST_LEAF_VALUES),
        bootstrap=rows > MOST_ROWS,
        max_samples=MOST_ROWS if rows > MOST_ROWS else None,
        n_jobs=1,
        random_state=fold.seed,
    )
    return forest_as_arrays(forest.fit(fold.inputs[fold.rows], *problem.for_scikit_learn(fold.rows)), problem.target)


def forest_as_arrays(forest: Any, target: Target) -> Trees:
    """A fitted forest. Classes that its rows lacked get no vote."""
    present, trees = getattr(forest, "classes_", slice(None)), []
    for tree in (estimator.tree_ for estimator in forest.estimators_):
        value = np.zeros((tree.node_count, target.outputs), dtype=np.float32)
        value[:, present] = tree.value.reshape(tree.node_count, -1) / len(forest.estimators_)
        trees.append(Nodes(tree.children_left, tree.children_right, tree.feature, tree.threshold, value))
    return target.forest_part(trees)
