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

PRICE = 0.004  # A model must lower the loss by this share for each microsecond that it takes to predict a target.


def assemble(
    problem: Problem, candidates: Sequence[Candidate], scaler: RobustScaler
) -> tuple[Ensemble, Tensor, dict[str, float]]:
    """The weighted average of these candidates, its out-of-fold outputs, and the weight of each kind."""
    worthwhile = _worth_their_time(problem, candidates)
    weights, average = _stack(problem, worthwhile)
    last_link = problem.target.last_link(average, problem.truth, problem.judged_weights)
    kinds = dict.fromkeys((candidate.kind for candidate in candidates), 0.0)
    for candidate, weight in zip(worthwhile, weights, strict=True):
        kinds[candidate.kind] += float(weight)
    kept = list(compress(worthwhile, weights))
    models, links = [one.finish() for one in kept], [*(one.link for one in kept), last_link]
    model = Ensemble().fill(scaler, models, links, torch.from_numpy(weights[weights > 0]))
    return model, last_link(torch.from_numpy(average)), kinds


def stacked_losses(problem: Problem, candidates: Sequence[Candidate]) -> Array:
    """Each row's held-out loss under the best average of these candidates."""
    return problem.losses(_stack(problem, candidates)[1])


def _worth_their_time(problem: Problem, candidates: Sequence[Candidate]) -> list[Candidate]:
    """Leave out one candidate after another, while that adds less to the loss than its time is worth."""
    kept = list(compress(candidates, _stack(problem, candidates)[0]))

    def priced(some: Sequence[Candidate]) -> Array:
        return stacked_losses(problem, some) * (1 + PRICE * sum(one.cost for one in some) / problem.targets[0].size)

    while len(kept) > 1:
        without = {place: priced(kept[:place] + kept[place + 1 :]) for place in range(len(kept))}
        if (place := problem.best({-1: priced(kept)} | without)) < 0:
            break
        del kept[place]
    return kept


def _stack(problem: Problem, candidates: Sequence[Candidate]) -> tuple[Array, Array]:
    """The candidates' weights, and the average of their out-of-fold predictions."""
    predictions = [candidate.predictions for candidate in candidates]
    weights = stack_weights(predictions, problem.truth, problem.judged_weights)
    return weights, np.tensordot(weights, np.stack(predictions), axes=1)
