"""The way into an ensemble's models and the way out: scaled inputs, and scores turned into predictions."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from automodel.arrays import Array
from automodel.models.ensemble.part import Part

CLIP = 3.0  # interquartile ranges
FAR = 1e6  # Beyond this the clip is flat, and the square would overflow.
TINY = 1e-12
SUREST = 1e-6  # how near a label's chance may come to 0 or 1, which single precision must still tell apart


class RobustScaler(Part):
    """Centres each column on its median, divides by its interquartile range, and bends the result to stay within ±3.

    If it has `limits`, the result stays between those two rows.
    """

    centre: Tensor
    spread: Tensor
    limits: Tensor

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
        bent = scaled / (1 + (scaled / CLIP).square()).sqrt()
        return bent.clamp(self.limits[0], self.limits[1]) if hasattr(self, "limits") else bent


class Link(Part):
    """Turns a model's scores into predictions. This one only scales and shifts them."""

    scale: Tensor
    shift: Tensor

    def forward(self, scores: Tensor) -> Tensor:
        return self.scale * scores + self.shift


class Softmax(Link):
    """Gives class probabilities."""

    def forward(self, scores: Tensor) -> Tensor:
        return super().forward(scores).softmax(dim=-1)


class Sigmoid(Link):
    """Gives each label's probability."""

    def forward(self, scores: Tensor) -> Tensor:
        return super().forward(scores).sigmoid()


class Exponential(Link):
    """For a model that was fitted to log(`sign` × target + `offset`). No logarithm beyond `limit` is believed.

    Among several outputs, one with a `sign` of 0 was fitted as it is.
    """

    sign: Tensor
    offset: Tensor
    limit: Tensor

    @classmethod
    def side_by_side(cls, links: Sequence[Link]) -> Self:
        """From a plain or an exponential link for each output."""
        names = "scale", "shift", "sign", "offset", "limit"
        return cls(**{name: np.array([float(getattr(link, name, 0)) for link in links]) for name in names})

    def forward(self, scores: Tensor) -> Tensor:
        plain = super().forward(scores)
        return torch.where(self.sign == 0, plain, self.sign * (torch.minimum(plain, self.limit).exp() - self.offset))


class LogProbabilities(Softmax):
    """The last step for classes. It calibrates the average of the models, which know only the classes `seen`."""

    seen: Tensor

    def forward(self, average: Tensor) -> Tensor:
        places = (self.seen.long().cumsum(dim=0) - 1).clamp(min=0)
        probabilities = super().forward((average + TINY).log()).index_select(1, places)
        return (probabilities * self.seen).clamp(min=TINY).log()


class Logits(Link):
    """The last step for labels. It calibrates the average of the models."""

    def forward(self, average: Tensor) -> Tensor:
        chances = average.clamp(SUREST, 1 - SUREST)
        return super().forward((chances / (1 - chances)).log())


class Bounded(Part):
    """The last step for numbers. It keeps the average of the models between `lowest` and `highest`."""

    lowest: Tensor
    highest: Tensor

    def forward(self, average: Tensor) -> Tensor:
        return average.maximum(self.lowest).minimum(self.highest)
