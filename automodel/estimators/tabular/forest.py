"""The ensemble's extra trees: scikit-learn's, fitted on each fold and kept as arrays."""

import math
from functools import partial

import numpy as np
import torch
from joblib import Parallel, delayed
from sklearn.ensemble import ExtraTreesClassifier, ExtraTreesRegressor

from automodel.arrays import Array
from automodel.estimators.tabular.problem import Candidate, Problem
from automodel.imputation.splits import Split
from automodel.models.ensemble.model import in_blocks
from automodel.models.ensemble.trees import Forest, Nodes
from automodel.seeds import derive_seed

KIND = "extra trees"
FOLD_TREES, FINAL_TREES = 40, 64
MOST_ROWS = 12_000  # for each tree
MOST_LEAF_VALUES = 60_000  # in each tree, which bounds the size of the stored forest
MOST_TRIED = 32  # columns at a split
FREE_VOTE = 0.01  # is spread over the classes, so that none is impossible


def forest_candidate(problem: Problem, n_jobs: int | None) -> Candidate:
    """Judged by a small forest on each fold. New rows get one forest, grown on all rows."""
    score = partial(_held_out_scores, problem)
    scores = Parallel(n_jobs)(delayed(score)(split) for split in problem.splits)
    final = partial(_grow, problem, np.arange(len(problem.inputs)), FINAL_TREES, derive_seed(problem.seed, KIND))
    return problem.candidate(KIND, scores, final)


def _held_out_scores(problem: Problem, split: Split) -> Array:
    forest = _grow(problem, split.future, FOLD_TREES, split.seed)
    return in_blocks(forest, torch.from_numpy(problem.inputs[split.held_out])).numpy()


def _grow(problem: Problem, rows: Array, trees: int, seed: int) -> Forest:
    columns, numeric = problem.inputs.shape[1], problem.outputs == 1
    root = math.isqrt(columns)
    forest = (ExtraTreesRegressor if numeric else ExtraTreesClassifier)(
        trees,
        max_features=min(columns, max(root, MOST_TRIED) if numeric else max(root, 2)),
        min_samples_leaf=math.ceil(min(len(rows), MOST_ROWS) * problem.outputs / MOST_LEAF_VALUES),
        bootstrap=len(rows) > MOST_ROWS,
        max_samples=MOST_ROWS if len(rows) > MOST_ROWS else None,
        n_jobs=1,
        random_state=seed,
    )
    forest.fit(problem.inputs[rows], problem.fitted_targets[rows], problem.sample_weight(rows))
    return forest_as_arrays(forest, problem.outputs)


def forest_as_arrays(forest: ExtraTreesClassifier | ExtraTreesRegressor, outputs: int) -> Forest:
    """A fitted forest whose classes are indices. Those that its rows lacked get no vote."""
    present, trees = getattr(forest, "classes_", [0]), []
    for tree in (estimator.tree_ for estimator in forest.estimators_):
        value = np.zeros((tree.node_count, outputs), dtype=np.float32)
        value[:, present] = tree.value[:, 0] / len(forest.estimators_)
        trees.append(Nodes(tree.children_left, tree.children_right, tree.feature, tree.threshold, value))
    return Forest.join(trees, np.full(outputs, FREE_VOTE / outputs if outputs > 1 else 0.0))
