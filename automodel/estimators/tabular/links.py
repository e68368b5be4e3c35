"""Fitting the step from a model's scores to its predictions: calibrated probabilities, or a target on a log scale."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import log_softmax, logsumexp
from scipy.stats import skew

from automodel.arrays import Array
from automodel.models.ensemble.scaling import Link

SKEWED = 1.0
SLOPES = (0.5, 1.5)
OFFSETS = np.geomspace(1e-3, 3, 16)  # standard deviations


def calibrate(scores: Array, labels: Array, weights: Array) -> Link:
    """The scale, and the shift for each class, that give held-out scores the least log loss.

    One imagined row of no class keeps the scale finite where no row is misjudged, and the shifts are drawn toward 0.
    """
    rows, classes = scores.shape
    # Classes first: NumPy is slow along a short last axis.
    centred = np.ascontiguousarray((scores - scores.mean(axis=1, keepdims=True)).T)
    size = np.sqrt(np.mean(centred**2)) + 1e-6
    centred /= size
    wanted = ((np.arange(classes)[:, None] == labels) * rows + 1 / classes) / (rows + 1)
    shares = weights / weights.sum()

    def objective(values: Array) -> tuple[float, Array]:
        scale, shift = values[0], values[1:]
        log_probabilities = log_softmax(scale * centred + shift[:, None], axis=0)
        slope = (np.exp(log_probabilities) - wanted) * shares
        loss = shift @ shift / (2 * rows) - np.sum(wanted * log_probabilities * shares)
        return loss, np.append(np.sum(slope * centred), slope.sum(axis=1) + shift / rows)

    start, bounds = np.append(1.0, np.zeros(classes)), [(0, None)] + [(None, None)] * classes
    found = minimize(objective, start, jac=True, bounds=bounds, options={"maxiter": 40, "ftol": 1e-6}).x
    return Link(found[0] / size, found[1:])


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

    def link(self, scores: Array, targets: Array, weights: Array) -> Link:
        """The way back, by Poisson regression on held-out scores.

        A mean logarithm falls short of the mean, and a model that shrinks its scores a little misses large targets by
        a lot. The regression's intercept makes up for the one, and its slope for the other.
        """
        shares, total = weights / weights.sum(), weights * (self.sign * targets + self.offset) / weights.sum()
        scores = self.spread * scores

        def shift(slope: float) -> float:
            return np.log(total.sum()) - logsumexp(slope * scores, b=shares)

        slope = minimize_scalar(lambda slope: -total @ (slope * scores + shift(slope)), bounds=SLOPES).x
        return Link(slope * self.spread, shift(slope), self.sign, self.offset, self.limit)
