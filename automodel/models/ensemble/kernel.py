"""A kernel model: its prediction is a sum over training rows, each counting less the farther away it is."""

import math
from typing import Any

import torch
from torch import Tensor

from automodel.models.ensemble.part import Part

# Added to each squared distance. Without it the root would magnify the rounding error between rows that nearly agree.
SMOOTHING = 1e-5
CENTRES_AT_ONCE = 256  # so that the work stays in the processor's cache


def distances(rows: Tensor, centres: Tensor) -> Tensor:
    """From each row to each centre."""
    return _distances(_as_left(rows), _as_right(centres))


def to_similarity(apart: Tensor) -> Tensor:
    """exp(−distance), in place. Powers of 2 are twice as quick."""
    return apart.mul_(-math.log2(math.e)).exp2_()


class Kernel(Part):
    """`mean` + Σ `coefficients` × exp(−distance to `centres`), with distances taken after the linear map `metric`."""

    metric: Tensor
    centres: Tensor
    coefficients: Tensor
    mean: Tensor
    _centres: Tensor

    def __init__(self, **arrays: Any) -> None:
        super().__init__(**arrays)
        self.derive("_centres", _as_right(self.centres))

    def forward(self, inputs: Tensor) -> Tensor:
        # With the rows along the last axis, the product with a few coefficients is several times quicker.
        rows, total = _as_left(inputs @ self.metric), self.mean[:, None].repeat(1, inputs.shape[0])
        pieces = self._centres.split(CENTRES_AT_ONCE), self.coefficients.split(CENTRES_AT_ONCE)
        for centres, coefficients in zip(*pieces, strict=True):
            total.addmm_(coefficients.T.contiguous(), to_similarity(_distances(centres, rows)))
        return total.T.contiguous()


def _distances(left: Tensor, right: Tensor) -> Tensor:
    """|a − b|² = |a|² + |b|² − 2a·b is a single product of these two forms, which saves two passes over the result."""
    return (left @ right.T).clamp_(min=SMOOTHING).sqrt_()


def _as_left(points: Tensor) -> Tensor:
    return torch.column_stack([points, points.square().sum(dim=1) + SMOOTHING, points.new_ones(points.shape[0])])


def _as_right(points: Tensor) -> Tensor:
    return torch.column_stack([-2 * points, points.new_ones(len(points)), points.square().sum(dim=1)])
