"""Rows that count unequally. They are drawn in proportion to their weights, so that any loss will do."""

import numpy as np
from numpy.typing import ArrayLike

from automodel.arrays import Array
from automodel.errors import InputError
from automodel.uncertainty.conformal import relative_weights


def check_weights(given: ArrayLike | None, rows: int, name: str = "sample_weight") -> Array:
    """A weight for each row. Only their ratios matter, so the positive ones are scaled to a mean of 1."""
    try:
        weights = np.asarray(1.0 if given is None else given, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers ({error}).") from error
    if weights.shape not in ((), (rows,)):
        raise InputError(f"{name} has shape {weights.shape}, for {rows} rows. Give one weight for each row.")
    weights = np.broadcast_to(weights, rows)
    if (bad := ~np.isfinite(weights) | (weights < 0)).any():
        raise InputError(f"{name} is {weights[bad][0]} in row {bad.argmax()}. Give finite weights of 0 or more.")
    if not weights.any():
        raise InputError(f"Every {name} is zero. Give at least some rows a positive weight.")
    return relative_weights(weights / weights.max(), rows)


def drawn_rows(weights: Array, rng: np.random.Generator) -> Array:
    """The places of one epoch's rows, unshuffled. Each comes as often as its weight says, to within one."""
    order = rng.permutation(np.flatnonzero(weights))
    ends = np.cumsum(weights[order])
    points = (np.arange(len(weights)) + rng.random()) * ends[-1] / len(weights)
    return order[np.searchsorted(ends, points).clip(max=len(order) - 1)]
