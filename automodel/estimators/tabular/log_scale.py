"""Learning a skewed target as a logarithm, and the way back."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp
from scipy.stats import skew

from automodel.arrays import Array
from automodel.models.ensemble.scaling import Exponential

SKEWED = 1.0
SLOPES = (0.5, 1.5)
OFFSETS = np.geomspace(1e-3, 3, 16)  # standard deviations


@dataclass(frozen=True)
class LogScale:
    """log(`sign` × target + `offset`), less `centre` and over `spread`. `limit` is the largest logarithm predicted."""

    sign: float
    offset: float
    centre: float
    spread: float
    limit: float

    @classmethod
    def for_skewed(cls, targets: Array) -> Self | None:
        """The logarithm that makes standardised targets most symmetric, or None if they are not skewed."""
        if len(np.unique(targets)) < 3 or abs(skewness := skew(targets)) < SKEWED:
            return None
        sign = float(np.sign(skewness))
        turned = sign * targets
        offset = min(OFFSETS - turned.min(), key=lambda offset: abs(skew(np.log(turned + offset))))
        logarithms = np.log(turned + offset)
        return cls(sign, offset, logarithms.mean(), logarithms.std(), logarithms.max() + np.log(2))

    def apply(self, targets: Array) -> Array:
        """The targets on this scale."""
        return (np.log(self.sign * targets + self.offset) - self.centre) / self.spread

    def link(self, scores: Array, targets: Array, weights: Array) -> Exponential:
        """The way back, by Poisson regression on held-out scores.

        A mean logarithm falls short of the mean, and a model that shrinks its scores a little misses large targets by
        a lot. The regression's intercept makes up for the one, and its slope for the other.
        """
        shares, total = weights / weights.sum(), weights * (self.sign * targets + self.offset) / weights.sum()
        scores = self.spread * scores

        def shift(slope: float) -> float:
            return np.log(total.sum()) - logsumexp(slope * scores, b=shares)

        slope = minimize_scalar(lambda slope: -total @ (slope * scores + shift(slope)), bounds=SLOPES).x
        way_back = {"sign": self.sign, "offset": self.offset, "limit": self.limit}
        return Exponential(scale=slope * self.spread, shift=shift(slope), **way_back)
