"""Kernel ridge regression. One eigendecomposition gives, for every ridge, each group's exact prediction without it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from automodel.arrays import Array
from automodel.fitting.heads.linear import linear_head
from automodel.fitting.heads.problem import Head, Problem
from automodel.fitting.heads.targets import squared_error
from automodel.models.heads import similarity

RIDGES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 300.0)
NEGLIGIBLE = 1e-6  # of the largest eigenvalue, which is as exact as single precision gets


def exact_head(problem: Problem, curved: bool) -> Head:
    """The kernel is the products of the terms, plus the products of the points or, if `curved`, their `similarity`.

    The ridge is the one whose held-out predictions are best. The bias is not penalised.
    """
    points, columns = problem.points, torch.from_numpy(problem.targets.columns)
    weights = torch.from_numpy(problem.targets.weights).float()
    shares, root = weights / len(weights), weights.sqrt()[:, None]
    kernel = (similarity(points, points) if curved else points @ points.T).add_(problem.term_products)
    means = kernel @ shares
    sizes, axes = _eigen(kernel.sub_(means).sub_(means[:, None]).add_(means @ shares).mul_(root).mul_(root.T))
    centred = root * (columns - shares @ columns)
    along = axes.T @ centred

    kept = sizes / (sizes + torch.tensor(RIDGES)[:, None])  # of each axis, by a fit with each ridge
    residuals = torch.stack([centred - axes @ (part[:, None] * along) for part in kept])
    for rows in _groups_by_size(problem.folding.codes):
        # Without a group, its residuals grow by (I − H)⁻¹, where H is its rows' pull on their own fit.
        their_axes, through_bias = axes[rows], root[rows] @ root[rows].mT / len(root)
        for part, residual in zip(kept, residuals, strict=True):
            pull = (their_axes * part) @ their_axes.mT + through_bias
            residual[rows] = torch.linalg.solve((1 + NEGLIGIBLE) * torch.eye(rows.shape[1]) - pull, residual[rows])
    scores = (columns - residuals / root).numpy()
    best = int(np.argmin([problem.losses(candidate).mean() for candidate in scores]))

    dual = root * (axes @ (along / (sizes + RIDGES[best])[:, None]))
    dual -= weights[:, None] * dual.mean(dim=0)  # They sum to 0, but for rounding.
    tensors = {"centres": points, "coefficients": dual} if curved else {"slopes": points.T @ dual}
    tensors |= {
        "term_slopes": torch.from_numpy(problem.terms.T @ dual.numpy()),
        "bias": shares @ columns - means @ dual,
    }
    return Head(scores[best].copy(), lambda: dict(tensors))


def sampled_head(problem: Problem, count: int) -> Head:
    """Nyström's approximation of the curved head: a linear one on the `similarity` to `count` of the points."""
    rng = np.random.default_rng(problem.folding.plan.seed)
    centres = problem.points[rng.permutation(len(problem.points))[:count]]
    sizes, axes = _eigen(similarity(centres, centres))
    whitening = axes / sizes.sqrt()
    mapped = torch.cat([similarity(part, centres) @ whitening for part in problem.points.split(count)])
    mean = mapped.mean(dim=0)
    head = linear_head(replace(problem, points=mapped.sub_(mean)), squared_error)

    def finish() -> dict[str, Tensor]:
        tensors = head.finish()
        slopes = tensors.pop("slopes")
        return tensors | {
            "centres": centres,
            "coefficients": whitening @ slopes,
            "bias": tensors["bias"] - mean @ slopes,
        }

    return Head(head.scores, finish)


def _eigen(matrix: Tensor) -> tuple[Tensor, Tensor]:
    sizes, axes = torch.linalg.eigh(matrix)
    kept = sizes > NEGLIGIBLE * sizes[-1].clamp(min=1)
    return sizes[kept], axes[:, kept]


def _groups_by_size(groups: Array) -> Iterator[Tensor]:
    """The rows of all the groups of one size at a time, in shape (groups, size)."""
    order = np.argsort(groups, kind="stable")
    sizes = np.bincount(groups)[groups[order]]
    return (torch.from_numpy(order[sizes == size]).view(-1, size) for size in np.unique(sizes).tolist())
