"""How much each candidate counts, from their out-of-fold predictions."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.optimize import nnls

from automodel.arrays import Array
from automodel.estimators.tabular.links import calibrate
from automodel.estimators.tabular.problem import Candidate, Problem
from automodel.models.ensemble.model import TINY, Ensemble
from automodel.models.ensemble.scaling import Link, RobustScaler

SMALLEST_WEIGHT = 0.05  # A model with less would cost more time in prediction than it earns.


def assemble(
    problem: Problem, candidates: Sequence[Candidate], scaler: RobustScaler, seen: Array
) -> tuple[Ensemble, Array, dict[str, float]]:
    """The weighted average of these candidates, its out-of-fold predictions, and the weight of each kind."""
    weights, predictions = _stack(problem, candidates)
    link = Link()
    if problem.outputs > 1:
        # An average of calibrated models is less sure than it should be.
        scores = np.log(predictions + TINY)
        link = calibrate(scores, problem.targets, problem.weights)
        predictions = link(torch.from_numpy(scores)).numpy()
    kinds = dict.fromkeys((candidate.kind for candidate in candidates), 0.0)
    for candidate, weight in zip(candidates, weights, strict=True):
        kinds[candidate.kind] += float(weight)
    models = [(candidates[place].finish(), candidates[place].link) for place in np.flatnonzero(weights).tolist()]
    model = Ensemble().fill(scaler, models, torch.from_numpy(weights[weights > 0]), link, torch.from_numpy(seen))
    return model, predictions, kinds


def stacked_loss(problem: Problem, candidates: Sequence[Candidate]) -> float:
    """The held-out loss of the best average of these candidates."""
    return problem.mean(problem.losses(_stack(problem, candidates)[1]))


def _stack(problem: Problem, candidates: Sequence[Candidate]) -> tuple[Array, Array]:
    predictions = [candidate.predictions for candidate in candidates]
    weights = stack_weights(predictions, problem.as_columns(problem.targets), problem.weights)
    return weights, np.tensordot(weights, np.stack(predictions), axes=1)


def stack_weights(predictions: Sequence[Array], truth: Array, row_weights: Array) -> Array:
    """Weights of at least 0 that sum to 1, and whose average of the predictions has the least squared error."""
    root = np.sqrt(row_weights)[:, None]
    errors = np.stack([((predicted - truth) * root).ravel() for predicted in predictions])
    products = errors @ errors.T
    weights, kept = np.zeros(len(predictions)), np.arange(len(predictions))
    while (found := _least_error(products[np.ix_(kept, kept)])).min() < SMALLEST_WEIGHT:
        kept = np.delete(kept, found.argmin())
    weights[kept] = found
    return weights


def _least_error(products: Array) -> Array:
    """Minimises w′·products·w. One more equation asks for a sum of 1; rescaling its solution meets that exactly."""
    regular = products / (products.diagonal().min() + 1e-9 * products.trace() or 1) + 1e-6 * np.eye(len(products))
    sizes, axes = np.linalg.eigh(regular)
    equations = np.vstack([(axes * np.sqrt(sizes.clip(0))).T, np.ones(len(products))])
    weights = nnls(equations, np.append(np.zeros(len(products)), 1))[0]
    return weights / weights.sum()
