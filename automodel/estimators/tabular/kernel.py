"""The ensemble's kernel model: ridge regression with a Laplace kernel, in a distance that is learnt from the data.

Columns are first weighed by what the boosted trees gained from them, if that helps. A first fit then shows along which
directions the target changes. Those are stretched, the others shrunk, and the model is fitted again. That is one step
of a recursive feature machine.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from sklearn.utils.extmath import randomized_svd
from torch import Tensor

from automodel.arrays import Array
from automodel.estimators.tabular.problem import Candidate, Fold, Problem
from automodel.models.ensemble.kernel import Kernel, distances, to_similarity

KIND = "kernel"
RIDGES = (0.003, 0.03, 0.2, 1.0)
POWERS = (0.0, 0.5, 1.0)  # of a column's gain, which give its weight
FIRST_RIDGE = 0.2
TRIAL_CENTRES, FIRST_CENTRES, MOST_CENTRES = 600, 1500, 3000  # rows; a fit takes the cube of this
MOST_SLOPES = 3000
MOST_DIRECTIONS = 128
STRETCH = 0.8  # A direction is stretched by this power of the first fit's slope along it.
CENTRE_COST = 0.0012  # see `Candidate.cost`


def kernel_candidate(problem: Problem, gains: Array) -> Candidate:
    """The kernel model. `gains`, of shape (folds, columns), say how useful each fold found each column."""
    gains = (gains / gains.max(axis=1, keepdims=True).clip(min=1e-30)).astype(np.float32)
    power, ridge = _choose_settings(problem, gains)
    folds = zip(problem.folds, gains, strict=True)
    scores = [fold.scores(_fit(problem, fold, gain**power, ridge)) for fold, gain in folds]
    finish = partial(_fit, problem, problem.whole, gains.mean(axis=0) ** power, ridge)
    return problem.candidate(KIND, scores, finish, CENTRE_COST * min(len(problem.targets), MOST_CENTRES))


def _choose_settings(problem: Problem, gains: Array) -> tuple[float, float]:
    """The power and the ridge, from a quick fit to a few of each fold's rows."""
    scores = defaultdict(list)
    for fold, gain in zip(problem.folds, gains, strict=True):
        sample = _Sample.of(problem, fold, TRIAL_CENTRES)
        for power in POWERS:
            side_by_side = fold.scores(sample.fit(torch.from_numpy(np.diag(gain**power)), RIDGES))
            for ridge, own in zip(RIDGES, np.split(side_by_side, len(RIDGES), axis=1), strict=True):
                scores[power, ridge].append(own)
    return problem.best({settings: problem.losses(problem.calibrated(own)[1]) for settings, own in scores.items()})


def _fit(problem: Problem, fold: Fold, column_weights: Array, ridge: float) -> Kernel:
    first, scale = _Sample.of(problem, fold, FIRST_CENTRES), torch.from_numpy(column_weights)
    points = first.inputs * scale
    metric = _learn_metric(points / _reach(points), first.targets - first.mean, first.weights, fold.seed)
    return _Sample.of(problem, fold, MOST_CENTRES).fit(scale[:, None] * metric, [ridge])


class _Sample(NamedTuple):
    """Some of a fold's rows."""

    inputs: Tensor
    targets: Tensor
    weights: Tensor

    @classmethod
    def of(cls, problem: Problem, fold: Fold, size: int) -> Self:
        rows = np.random.default_rng(fold.seed).permutation(fold.rows)[:size]
        targets, weights = problem.target.learnt_columns(problem.targets[rows]), problem.learning_weights(rows)
        arrays = fold.inputs[rows], targets, weights / weights.mean()
        return cls(*(torch.from_numpy(array).float() for array in arrays))

    @property
    def mean(self) -> Tensor:
        return self.weights @ self.targets / self.weights.sum()

    def fit(self, metric: Tensor, ridges: Sequence[float]) -> Kernel:
        """One model whose outputs are those for each ridge, side by side."""
        metric = metric / _reach(self.inputs @ metric)
        centres = self.inputs @ metric
        similarity = to_similarity(distances(centres, centres))
        solutions = [_solve(similarity, self.targets - self.mean, ridge / self.weights) for ridge in ridges]
        mean = self.mean.repeat(len(ridges))
        return Kernel(metric=metric, centres=centres, coefficients=torch.column_stack(solutions), mean=mean)


def _reach(points: Tensor) -> float:
    """The kernel's length scale: twice the typical distance between two of the points."""
    return 2 * float((2 * points.var(dim=0, correction=0).sum()).sqrt()) + 1e-3


def _solve(similarity: Tensor, targets: Tensor, ridges: Tensor) -> Tensor:
    """(K + ridges)⁻¹·targets. If rounding leaves the matrix indefinite, the ridge is raised."""
    matrix = similarity.clone()
    matrix.diagonal().add_(ridges.clamp(max=1e12))
    try:
        # The transpose is the same matrix, in the order that LAPACK works on in place.
        factor = cho_factor(matrix.numpy().T, lower=True, overwrite_a=True, check_finite=False)
    except LinAlgError:
        return _solve(similarity, targets, 4 * ridges + RIDGES[0])
    return torch.from_numpy(cho_solve(factor, targets.numpy(), check_finite=False))


def _learn_metric(points: Tensor, targets: Tensor, weights: Tensor, seed: int) -> Tensor:
    """(inputs, directions), from the slopes of a first fit at some of the points, for each output."""
    apart = distances(points, points)
    similarity = to_similarity(apart.clone())
    coefficients = _solve(similarity, targets, FIRST_RIDGE / weights)
    some = max(1, min(1000, MOST_SLOPES // targets.shape[1]))
    pull = (similarity[:some] / apart[:some]).fill_diagonal_(0)
    slopes = torch.cat(
        [(pull * column) @ points - (pull @ column)[:, None] * points[:some] for column in coefficients.T]
    )
    _, sizes, directions = randomized_svd(
        slopes.numpy(), min(MOST_DIRECTIONS, *slopes.shape), n_iter=2, random_state=seed
    )
    return torch.from_numpy(directions.T * (sizes / (sizes[0] or 1)) ** STRETCH).float().contiguous()
