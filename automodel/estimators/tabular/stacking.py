"""How much each candidate counts, from their out-of-fold predictions."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
import torch
from torch import Tensor

from automodel.arrays import Array
from automodel.estimators.tabular.problem import Candidate, Problem
from automodel.models.ensemble.model import Ensemble
from automodel.models.ensemble.scaling import RobustScaler
from automodel.selection.stacking import stack_weights


def assemble(
    problem: Problem, candidates: Sequence[Candidate], scaler: RobustScaler
) -> tuple[Ensemble, Tensor, dict[str, float]]:
    """The weighted average of these candidates, its out-of-fold outputs, and the weight of each kind."""
    weights, average = stack(problem, candidates)
    last_link = problem.target.last_link(average, problem.targets, problem.weights)
    kinds = dict.fromkeys((candidate.kind for candidate in candidates), 0.0)
    for candidate, weight in zip(candidates, weights, strict=True):
        kinds[candidate.kind] += float(weight)
    kept = list(compress(candidates, weights))
    models, links = [one.finish() for one in kept], [*(one.link for one in kept), last_link]
    model = Ensemble().fill(scaler, models, links, torch.from_numpy(weights[weights > 0]))
    return model, last_link(torch.from_numpy(average)), kinds


def stack(problem: Problem, candidates: Sequence[Candidate]) -> tuple[Array, Array]:
    """The candidates' weights, and the average of their out-of-fold predictions."""
    predictions = [candidate.predictions for candidate in candidates]
    weights = stack_weights(predictions, problem.truth, problem.weights)
    return weights, np.tensordot(weights, np.stack(predictions), axes=1)
