"""How large each row's error is likely to be, from its prediction and, if there are any, its inputs."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.special import ndtr, ndtri

from automodel.arrays import Array
from automodel.uncertainty.forest import Forest

DEGREE = 3
KNOTS = 41
COST = 2.0  # log likelihood that a term must gain to be kept
OUTLIER = 6.0  # times the spread, beyond which an error counts no further
FEWEST_FOR_FOREST = 100  # distinct rows
TAIL_POWER = 5.0  # errors that are twice as far out in the tail are taken to be 2⁵ times as rare
LONGEST_TAIL = 100.0  # times a target's usual distance from the median; beyond are slips, or codes such as 999999


@dataclass(frozen=True)
class Spread:
    """The mean absolute error of a row. Its logarithm is a polynomial in the rank of the prediction, plus a forest.

    Attributes:
        knots: Quantiles of the out-of-fold predictions.
        ranks: Their ranks, on the scale of a standard normal.
        coefficients: Of the polynomial, then of the logarithm of the forest.
        forest: What the inputs add to the prediction, if they add anything.
    """

    knots: Array
    ranks: Array
    coefficients: Array
    forest: Forest | None = None

    @classmethod
    def fit(
        cls,
        predictions: Array,
        errors: Array,
        weights: Array,
        features: Array | None = None,
        groups: Array | None = None,
    ) -> tuple[Self, Array]:
        """The model, and the spread of each of these rows as if it were new. `groups` count from 0."""
        edge = max(ndtri(1 - 2 / max(len(errors), 8)), 1)
        ranks = np.linspace(-edge, edge, KNOTS)
        knots, which = np.unique(np.quantile(predictions, ndtr(ranks)), return_inverse=True)
        ranks = np.bincount(which, ranks) / np.bincount(which)
        terms = hermevander(np.interp(predictions, knots, ranks), DEGREE)
        # Exact predictions would otherwise drive the spread to zero.
        sizes = np.abs(errors)
        sizes = sizes + (0.02 * np.median(sizes) or 0.02 * sizes.mean() or np.finfo(np.float32).tiny)
        fits = [_fit_log_size(terms[:, : degree + 1], sizes, weights) for degree in range(DEGREE + 1)]
        merit, polynomial = max(fits, key=lambda fit: fit[0])
        terms = terms[:, : len(polynomial)]
        spreads = np.exp(terms @ polynomial)

        groups = np.arange(len(errors)) if groups is None else groups
        if features is not None and groups.max() >= FEWEST_FOR_FOREST:
            relative = np.minimum(sizes / spreads, OUTLIER)
            forest, unseen = Forest.fit(np.column_stack([features, predictions]), relative, weights, groups)
            terms = np.column_stack([terms, np.log(unseen)])
            merit_with_forest, coefficients = _fit_log_size(terms, sizes, weights)
            if merit_with_forest > merit and coefficients[-1] > 0:
                return cls(knots, ranks, coefficients, forest), np.exp(terms @ coefficients)
        return cls(knots, ranks, polynomial), spreads

    def predict(self, predictions: Array, features: Array | None = None) -> Array:
        """The spread of new rows. It needs their `features` if it has a forest."""
        ranks = np.interp(predictions, self.knots, self.ranks)
        if self.forest is None:
            return np.exp(hermevander(ranks, len(self.coefficients) - 1) @ self.coefficients)
        assert features is not None
        by_inputs = np.log(self.forest.predict(np.column_stack([features, predictions])))
        return np.exp(np.column_stack([hermevander(ranks, len(self.coefficients) - 2), by_inputs]) @ self.coefficients)


def _fit_log_size(terms: Array, sizes: Array, weights: Array) -> tuple[float, Array]:
    """A Laplace regression of the errors' scale, by Fisher scoring. Returns its merit and its coefficients."""
    weighted = terms.T * weights
    solve = np.linalg.pinv(weighted @ terms) @ weighted
    coefficients = solve @ np.log(sizes)
    for _ in range(30):
        step = solve @ (np.minimum(sizes * np.exp(-terms @ coefficients), OUTLIER) - 1)
        coefficients = coefficients + 0.7 * step
        if np.abs(step).max() < 1e-3:
            break
    relative = sizes * np.exp(-terms @ coefficients)
    losses = terms @ coefficients + np.minimum(relative, OUTLIER) + OUTLIER * np.log(np.maximum(relative / OUTLIER, 1))
    return float(-weights @ losses - COST * len(coefficients)), coefficients


def tail_chance(predictions: Array, targets: Array) -> Array:
    """The chance of an error as large as each row's, on its side of the prediction and given its own spread.

    Errors that many rows share are a long tail, however far out they lie, so the chance is the share of rows with such
    an error. Only the few largest are judged, by how far they lie beyond the others.
    """
    errors = targets - predictions
    distances = np.abs(targets - np.median(targets))
    longest = LONGEST_TAIL * np.median(distances[distances > 0]) if distances.any() else np.inf
    spreads = Spread.fit(predictions, errors.clip(-longest, longest), np.ones(len(errors)))[1]
    relative = errors / spreads - np.median(errors / spreads)
    few, chance = int(np.sqrt(len(errors)) / 3) + 1, np.ones(len(errors))
    for sizes in (relative, -relative):
        ordered = np.sort(sizes)
        edge = max(ordered[-few - 1 :][0], np.median(np.abs(sizes)), np.finfo(np.float32).tiny)
        edge = np.minimum(edge, longest / spreads)
        as_large = len(sizes) - np.searchsorted(ordered, sizes)
        expected = np.where(sizes > edge, (few + 1) * (edge / np.maximum(sizes, edge)) ** TAIL_POWER, as_large)
        chance = np.minimum(chance, 2 * expected / len(sizes))
    return chance
