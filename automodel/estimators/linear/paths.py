"""Least squares under a shared penalty, for every λ at once, and the λ at which the future stops pulling.

With L = ‖y − Xβ‖² / 2n, a shared λ is in equilibrium where d·g_future = 0: d = sign β for L1, and d = β for L2.
"""

import warnings
from typing import Any

import numpy as np
from scipy.linalg import svd
from scipy.optimize import brentq
from scipy.sparse.linalg import svds
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lars_path

from automodel.arrays import Array
from automodel.estimators.linear.samples import Sample

GRID_SIZE = 72
# Each path's grid, as shares of its own scale. The ratios are about 1.15 and 1.34.
L1_GRID, L2_GRID = np.geomspace(1, 5e-5, GRID_SIZE), np.geomspace(1, 1e-9, GRID_SIZE)


class LassoPath:
    """π = λΣ|β|. β is linear in λ between the knots that least-angle regression finds."""

    def __init__(self, current: Sample) -> None:
        features, (rows, columns) = current.features, current.features.shape
        top = np.abs(current.target @ features).max() / rows
        # LARS stumbles on equal columns, so one stands for them all, and they share its coefficient.
        probe = np.random.default_rng(0).normal(size=rows) @ features
        _, kept, self._twin, twins = np.unique(np.abs(probe).round(9), True, True, True)
        self._share = np.where(probe * probe[kept][self._twin] < 0, -1.0, 1.0) / twins[self._twin]
        self.strengths, self._knots = np.array([1.0, 0.0]), np.zeros((2, len(kept)))
        if top > 1e-12:
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                # In units of the first knot, since LARS's tolerances are absolute.
                strengths, _, knots = lars_path(
                    features[:, kept],
                    current.target / top,
                    Gram="auto",
                    method="lasso",
                    max_iter=8 * min(rows, columns),
                )
            # A coefficient that leaves the path ends as a rounding error, whose sign would count in the equilibrium.
            knots[np.abs(knots) < 1e-12 * np.abs(knots).max(axis=0)] = 0
            self.strengths, self._knots = strengths * top, knots.T * top
        self.grid = self.strengths[0] * L1_GRID

    def at(self, strengths: Array) -> Array:
        """A row of coefficients for each λ."""
        place = np.interp(-strengths, -self.strengths, np.arange(len(self.strengths)))
        before = place.astype(int)
        after, part = np.minimum(before + 1, len(self.strengths) - 1), (place - before)[:, None]
        return ((1 - part) * self._knots[before] + part * self._knots[after])[:, self._twin] * self._share

    def equilibrium(self, future: Sample) -> float:
        """The largest λ below which the future would rather have smaller coefficients; 0 if it never would."""
        knots = self._knots[:, self._twin] * self._share
        used = knots.any(axis=0)
        knots, features = knots[:, used], future.features[:, used]
        gradients = (knots @ features.T - future.target) @ features
        signs = np.sign(knots[:-1] + knots[1:])
        upper, lower = (signs * gradients[:-1]).sum(axis=1), (signs * gradients[1:]).sum(axis=1)
        crossed = np.flatnonzero((upper > 0) | (lower > 0))
        if len(crossed) == 0:
            return 0.0
        index = crossed[0]
        part = 0.0 if upper[index] > 0 else upper[index] / (upper[index] - lower[index])
        return float((1 - part) * self.strengths[index] + part * self.strengths[index + 1])


class RidgePath:
    """π = λΣβ², from one singular value decomposition."""

    def __init__(self, current: Sample) -> None:
        rows = len(current.target)
        left, values, right = svd(current.features, full_matrices=False, lapack_driver="gesdd")
        rank = int((values > 1e-10 * values[0]).sum())
        self._right, self._curvature = right[:rank], values[:rank] ** 2 / rows
        self._pull = values[:rank] * (current.target @ left[:, :rank]) / rows
        self.grid = (self._curvature[0] / 2 if rank else 1.0) * L2_GRID

    def _rotated(self, strengths: Array) -> Array:
        return self._pull / (self._curvature + 2 * np.asarray(strengths)[..., None])

    def at(self, strengths: Array) -> Array:
        """A row of coefficients for each λ."""
        return self._rotated(strengths) @ self._right

    def equilibrium(self, future: Sample) -> float:
        """As `LassoPath.equilibrium`."""
        features = future.features @ self._right.T

        def pull(strength: float) -> float:
            fitted = features @ self._rotated(np.array(strength))
            return float(fitted @ (fitted - future.target))

        strengths = np.concatenate([self.grid[0] * np.geomspace(1e6, 2, 20), self.grid, [0.0]])
        index = next((index for index, strength in enumerate(strengths) if pull(strength) > 0), None)
        if index is None:
            return 0.0
        return float(brentq(pull, strengths[index], strengths[index - 1], xtol=1e-300) if index else strengths[0])


PATHS: dict[str, type[LassoPath] | type[RidgePath]] = {"l1": LassoPath, "l2": RidgePath}


def settle_each_coefficient(current: Sample, future: Sample, start: Array, iterations: int = 2000) -> Array:
    """The equilibrium with a λ for each coefficient, for a future that has the current rows and other targets.

    Each step applies the exact one-mean solution (S.1) to every coefficient: the median of zero and of where the two
    gradients would take it. That is a proximal step, so it can be accelerated.
    """
    curvature = _largest_singular_value(current.features) ** 2 / len(current.target)
    if curvature == 0:
        return start
    gap = (future.gradient(start) - current.gradient(start)) / curvature
    coefficients, ahead, age = start, start, 0
    for _ in range(iterations):
        now = ahead - current.gradient(ahead) / curvature
        settled = np.clip(0, np.minimum(now, now - gap), np.maximum(now, now - gap))
        if np.abs(settled - ahead).max() < 1e-10:
            return settled
        age = 0 if (ahead - settled) @ (settled - coefficients) > 0 else age + 1
        coefficients, ahead = settled, settled + age / (age + 3) * (settled - coefficients)
    return coefficients


def _largest_singular_value(features: Any) -> float:
    if isinstance(features, np.ndarray):
        return float(np.linalg.norm(features, 2))
    start = np.random.default_rng(0).normal(size=min(features.shape))
    if not (features @ np.random.default_rng(0).normal(size=features.shape[1])).any():
        return 0.0
    return float(svds(features, 1, v0=start, return_singular_vectors=False)[0])
