"""Intervals of mixtures of normal distributions."""

import numpy as np
from scipy.special import ndtr

from automodel.arrays import Array


def mixture_interval(weights: Array, means: Array, scale: Array, level: float) -> Array:
    """The two ends of the central interval of each row's mixture."""
    tails = (1 - level) / 2, (1 + level) / 2
    return np.column_stack([_mixture_quantile(weights, means, scale, tail) for tail in tails])


def _mixture_quantile(weights: Array, means: Array, scale: Array, level: float) -> Array:
    """For a mixture of normals in each row. By bisection, between the outermost components that matter."""
    matters = weights > 1e-12
    low = np.where(matters, means, np.inf).min(axis=1, keepdims=True) - 9 * scale.max(axis=-1, keepdims=True)
    high = np.where(matters, means, -np.inf).max(axis=1, keepdims=True) + 9 * scale.max(axis=-1, keepdims=True)
    for _ in range(24):
        middle = (low + high) / 2
        below = (weights * ndtr((middle - means) / scale)).sum(axis=1, keepdims=True) < level
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high)[:, 0] / 2
