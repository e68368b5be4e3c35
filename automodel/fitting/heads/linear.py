"""A linear head under any loss, by L-BFGS on a few folds. Its cost is linear in the rows."""

import numpy as np
import torch
from torch import Tensor

from automodel.arrays import Array
from automodel.fitting.heads.problem import Head, Problem
from automodel.fitting.heads.targets import Loss
from automodel.selection.chooser import walk

RIDGES = ("0.004", "0.016", "0.06", "0.25", "1", "4", "16", "64")
USUAL_RIDGE = "0.25"
MOST_STEPS, REMEMBERED_STEPS = 60, 5
TOLERANCE = 1e-4  # of the mean loss


def linear_head(problem: Problem, loss: Loss) -> Head:
    """At the ridge that does best on the folds."""
    splits = problem.folding.splits
    folds = [_Fit(problem, split.future, loss) for split in splits]
    scores: dict[str, Array] = {}

    def row_losses(ridge: str) -> Array:
        found = np.empty_like(problem.targets.columns)
        for fold, split in zip(folds, splits, strict=True):
            rows = split.held_out
            found[rows] = _scores(fold.solve(float(ridge)), problem.points[rows], problem.terms[rows]).numpy()
        scores[ridge] = found[problem.folding.judged]
        return problem.losses(scores[ridge])

    tried = walk(RIDGES, USUAL_RIDGE, row_losses).held_out_loss
    best = min(tried, key=tried.__getitem__)

    def finish() -> dict[str, Tensor]:
        slopes = _Fit(problem, np.arange(len(problem.points)), loss).solve(float(best))
        return dict(zip(("slopes", "term_slopes", "bias"), _parts(slopes, problem.points), strict=True))

    return Head(scores[best], finish)


class _Fit:
    """The slopes of the points, then those of the terms, then the bias. Each solution starts from the last."""

    def __init__(self, problem: Problem, rows: Array, loss: Loss) -> None:
        self.problem, self.rows, self.loss = problem, rows, loss
        self.slopes = torch.zeros(
            problem.points.shape[1] + problem.terms.shape[1] + 1, problem.targets.columns.shape[1]
        )

    def solve(self, ridge: float) -> Tensor:
        problem, rows = self.problem, self.rows
        points, terms, columns = (
            problem.points[rows],
            problem.terms[rows],
            torch.from_numpy(problem.targets.columns[rows]),
        )
        shares = torch.from_numpy(problem.targets.weights[rows]).float() / len(rows)
        penalty = torch.full((len(self.slopes), 1), ridge / len(rows))
        penalty[-1] /= 100  # The bias is all but free. A class that these rows lack would send it to infinity.
        # Each slope is measured in units of its own curvature, or the common terms and the bias would set the pace.
        squares = [shares @ points.square(), torch.from_numpy(terms.power(2).T @ shares.numpy()), torch.ones(1)]
        units = (torch.cat(squares)[:, None] / columns.shape[1] + penalty).rsqrt()
        position = self.slopes / units

        def objective() -> Tensor:
            slopes = position * units
            scores = _scores(slopes, points, terms).requires_grad_()
            value = shares @ self.loss(scores, columns)
            (pull,) = torch.autograd.grad(value, scores)
            gradient = torch.cat([points.T @ pull, torch.from_numpy(terms.T @ pull.numpy()), pull.sum(dim=0)[None]])
            position.grad = gradient.add_(shrinking := penalty * slopes).mul_(units)
            return value.detach() + shrinking.ravel() @ slopes.ravel() / 2

        options = {"max_iter": MOST_STEPS, "history_size": REMEMBERED_STEPS, "line_search_fn": "strong_wolfe"}
        torch.optim.LBFGS([position], tolerance_change=TOLERANCE, **options).step(objective)  # type: ignore[arg-type]
        self.slopes = position * units
        return self.slopes


def _parts(slopes: Tensor, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return slopes[: points.shape[1]], slopes[points.shape[1] : -1], slopes[-1]


def _scores(slopes: Tensor, points: Tensor, terms: Array) -> Tensor:
    of_points, of_terms, bias = _parts(slopes, points)
    return points @ of_points + torch.from_numpy(terms @ of_terms.numpy()) + bias
