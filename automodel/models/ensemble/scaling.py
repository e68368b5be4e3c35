"""The way into an ensemble's models and the way out: scaled inputs, and scores turned into predictions."""

from typing import Self

import numpy as np
import torch
from torch import Tensor

from automodel.arrays import Array
from automodel.models.ensemble.part import Part

CLIP = 3.0  # interquartile ranges
FAR = 1e6  # Beyond this the clip is flat, and the square would overflow.


class RobustScaler(Part):
    """Centres each column on its median, divides by its interquartile range, and bends the result to stay within ±3."""

    centre: Tensor
    spread: Tensor

    @classmethod
    def fit(cls, features: Array) -> Self:
        """A column that is mostly one value has no such range, and is scaled by how far the other values lie."""
        low, centre, high = np.quantile(features, [0.25, 0.5, 0.75], axis=0, method="nearest")
        spread = high - low
        for column in np.flatnonzero(spread == 0):
            distances = np.abs(features[:, column] - centre[column])
            spread[column] = np.median(distances[distances > 0]) if distances.any() else np.inf
        return cls(centre=centre, spread=spread)

    def forward(self, features: Tensor) -> Tensor:
        scaled = ((features - self.centre) / self.spread).clamp_(-FAR, FAR)
        return scaled / (1 + (scaled / CLIP).square()).sqrt()


class Link(Part):
    """Turns a model's scores into class probabilities, or into a standardised number.

    The scores are first scaled and shifted. A model that was fitted to log(`sign` × target + `offset`) has that undone,
    up to a logarithm of `limit`; for any other model `sign` is 0.
    """

    scale: Tensor
    shift: Tensor
    sign: Tensor
    offset: Tensor
    limit: Tensor

    def __init__(
        self,
        scale: float | Tensor = 1.0,
        shift: float | Array | Tensor = 0.0,
        sign: float | Tensor = 0.0,
        offset: float | Tensor = 0.0,
        limit: float | Tensor = 0.0,
    ) -> None:
        super().__init__(scale=scale, shift=shift, sign=sign, offset=offset, limit=limit)

    def forward(self, scores: Tensor) -> Tensor:
        scores = self.scale * scores.double() + self.shift
        if scores.shape[1] > 1:
            return scores.softmax(dim=1)
        return self.sign * (torch.minimum(scores, self.limit).exp() - self.offset) if self.sign else scores
