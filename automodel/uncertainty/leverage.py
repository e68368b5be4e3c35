"""How much larger a linear model's error is for a row far from the data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from automodel.arrays import Array

CHUNK = 1 << 20  # numbers


@dataclass(frozen=True)
class Leverage:
    """With z a row in standard units, the error grows as √(1 + ‖z·whitening‖²).

    With too many columns for that matrix there is only the distance ‖z‖, and the error grows in proportion to it
    beyond `reach`, the squared distance within which most training rows lie.
    """

    mean: Array
    inverse_scale: Array
    whitening: Array | None = None
    reach: float = 0.0

    def squared_distance(self, features: Any) -> Array:
        """For each row, dense or sparse: its leverage if there is a `whitening`, and ‖z‖² if not."""
        width = 1 if sparse.issparse(features) and self.whitening is None else features.shape[1]
        step = max(1, CHUNK // width)
        starts = range(0, features.shape[0], step)
        return np.concatenate([self._squared_distance(features[start : start + step]) for start in starts])

    def _squared_distance(self, features: Any) -> Array:
        if not sparse.issparse(features):
            standard = (features - self.mean) * self.inverse_scale
            standard = standard if self.whitening is None else standard @ self.whitening
            return np.einsum("ij,ij->i", standard, standard)
        if self.whitening is not None:
            mapping = self.inverse_scale[:, None] * self.whitening
            return ((features @ mapping - self.mean @ mapping) ** 2).sum(axis=1)
        precision = self.inverse_scale**2
        return features.power(2) @ precision - 2 * (features @ (precision * self.mean)) + precision @ self.mean**2

    def stretch(self, features: Any, own_share: Array | float = 0.0) -> Array:
        """The factor on each row's error. For a training row, `own_share` is its weight in the fit, which is undone."""
        distance = self.squared_distance(features)
        if self.whitening is None:
            return np.sqrt(np.maximum(1, distance / self.reach)) if self.reach > 0 else np.ones(len(distance))
        return np.sqrt(1 + distance / np.maximum(1 - own_share * distance, 1e-3))
