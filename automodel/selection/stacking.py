"""The one stacking: how much each of several models counts in their average, from their out-of-fold predictions."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls

from automodel.arrays import Array

SMALLEST_WEIGHT = 0.05  # A model with less would cost more time in prediction than it earns.


def stack_weights(predictions: Sequence[Array], truth: Array, row_weights: Array) -> Array:
    """Weights of at least 0 that sum to 1, and whose average of the predictions has the least squared error."""
    root = np.sqrt(row_weights)[:, None]
    errors = np.stack([((predicted - truth) * root).ravel() for predicted in predictions])
    products = errors @ errors.T
    weights, kept = np.zeros(len(predictions)), np.arange(len(predictions))
    while (found := _least_error(products[np.ix_(kept, kept)])).min() < SMALLEST_WEIGHT:
        kept = np.delete(kept, found.argmin())
    weights[kept] = found
    return weights


def _least_error(products: Array) -> Array:
    """Minimises w′·products·w. One more equation asks for a sum of 1; rescaling its solution meets that exactly."""
    regular = products / (products.diagonal().min() + 1e-9 * products.trace() or 1) + 1e-6 * np.eye(len(products))
    sizes, axes = np.linalg.eigh(regular)
    equations = np.vstack([(axes * np.sqrt(sizes.clip(0))).T, np.ones(len(products))])
    weights = nnls(equations, np.append(np.zeros(len(products)), 1))[0]
    return weights / weights.sum()
