"""The ensemble's kernel model: ridge regression with a Laplace kernel, in a distance that is learnt from the data.

A first fit shows along which directions the target changes. Those are stretched, the others shrunk, and the model is
fitted again. That is one step of a recursive feature machine.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from sklearn.utils.extmath import randomized_svd
from torch import Tensor

from automodel.estimators.tabular.problem import Candidate, Fold, Problem
from automodel.models.ensemble.kernel import Kernel, distances, to_similarity

KIND = "kernel"
RIDGES = (0.003, 0.1, 1.0)
FIRST_RIDGE = 0.2
MOST_CENTRES = 3000  # rows; the fit takes the cube of this
MOST_SLOPES = 3000
MOST_DIRECTIONS = 128
STRETCH = 0.8  # A direction is stretched by this power of the first fit's slope along it.


def kernel_candidate(problem: Problem) -> Candidate:
    """The kernel model, at the ridge that does best on the folds."""
    scores = [fold.scores(_fit(problem, fold, RIDGES)) for fold in problem.folds]

    def candidate(place: int) -> Candidate:
        own = [np.split(part, len(RIDGES), axis=1)[place] for part in scores]
        return problem.candidate(KIND, own, partial(_fit, problem, problem.whole, [RIDGES[place]]))

    return problem.best([candidate(place) for place in range(len(RIDGES))])


def _fit(problem: Problem, fold: Fold, ridges: Sequence[float]) -> Kernel:
    """One model whose outputs are those for each ridge, side by side."""
    rows = np.random.default_rng(fold.seed).permutation(fold.rows)[:MOST_CENTRES]
    inputs = torch.from_numpy(fold.inputs[rows])
    weights = torch.from_numpy(problem.weights[rows] / problem.weights[rows].mean()).float()
    targets = torch.from_numpy(problem.target.learnt_columns(problem.targets[rows])).float()
    mean = weights @ targets / weights.sum()
    metric = _learn_metric(inputs / _reach(inputs), targets - mean, weights, fold.seed)
    metric /= _reach(inputs @ metric)
    centres = inputs @ metric
    similarity = to_similarity(distances(centres, centres))
    coefficients = torch.column_stack([_solve(similarity, targets - mean, ridge / weights) for ridge in ridges])
    return Kernel(metric=metric, centres=centres, coefficients=coefficients, mean=mean.repeat(len(ridges)))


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
    ).double()
    _, sizes, directions = randomized_svd(
        slopes.numpy(), min(MOST_DIRECTIONS, *slopes.shape), n_iter=2, random_state=seed
    )
    return torch.from_numpy(directions.T * (sizes / (sizes[0] or 1)) ** STRETCH).float().contiguous()
