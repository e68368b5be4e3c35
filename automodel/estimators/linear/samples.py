"""Weighted rows in standard units, in the cheapest form to fit: as they are, sparse, or as their Gram matrix."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.linalg import LinearOperator
from sklearn.utils import gen_batches
from sklearn.utils.sparsefuncs import mean_variance_axis, min_max_axis

from automodel.arrays import Array

CHUNK = 1 << 19  # numbers that are made dense, or copied, at a time


@dataclass(frozen=True)
class Units:
    """The shift and scale that standardise a data set. A constant column's scale is infinite, which silences it."""

    feature_mean: Array
    feature_scale: Array
    target_mean: float
    target_scale: float

    @classmethod
    def of(cls, means: Array, variances: Array, dtype: Any) -> Self:
        """From the moments of the columns, the target's last. `dtype` tells what counts as mere rounding in them."""
        scales = np.sqrt(variances)
        rounding = max(2 * np.finfo(dtype).eps, 32 * np.finfo(np.float64).eps)
        feature_scale = np.where(scales[:-1] <= rounding * np.abs(means[:-1]), np.inf, scales[:-1])
        return cls(means[:-1], feature_scale, float(means[-1]), float(scales[-1]) or 1.0)

    def restore(self, coefficients: Array) -> tuple[Array, Array]:
        """The coefficients and intercept in the data's own units. There may be one model in each row."""
        slopes = coefficients * (self.target_scale / self.feature_scale)
        return slopes, self.target_mean - slopes @ self.feature_mean


@dataclass(frozen=True)
class Sample:
    """A least-squares problem, L = ‖target − features·β‖² / 2n, with the weights and the intercept folded in."""

    features: Any
    target: Array

    def gradient(self, coefficients: Array) -> Array:
        """Of the loss."""
        return self.features.T @ (self.features @ coefficients - self.target) / len(self.target)


@dataclass(frozen=True)
class RotatedSample(Sample):
    """Many rows, replaced by a few with the same gradient: the Gram matrix's eigenvectors, scaled."""

    curvatures: Array
    directions: Array
    resolution: float  # the change in the squared error that one needless coefficient makes


@dataclass(frozen=True)
class SparseSample(Sample):
    """`features` is an operator, since centring would fill the matrix. It stands for `scaled` and `weights`."""

    scaled: Any
    weights: Array


@dataclass(frozen=True)
class Rows:
    """Some rows of the data, dense or sparse. They are copied only while they are in use."""

    features: Any
    target: Array
    weights: Array
    index: Array

    @cached_property
    def units(self) -> Units:
        """What standardises these rows."""
        features, weights = self.features[self.index], self.weights[self.index]
        if sparse.issparse(features):
            features = features.astype(np.float64, copy=False)
            means, variances = mean_variance_axis(features, 0, weights)
            # These variances are less exact than the range, which bounds them.
            variances = np.minimum(variances, np.ptp(min_max_axis(features, 0), axis=0) ** 2 / 4)
        else:
            means, centred = _centre(features, weights)
            variances = np.einsum("i,ij,ij->j", weights, centred, centred) / weights.sum()
        mean, centred = _centre(self.target[self.index, None], weights)
        variance = weights @ centred**2 / weights.sum()
        return Units.of(np.append(means, mean), np.append(variances, variance), self.features.dtype)

    def sample(self, units: Units) -> Sample:
        """These rows in `units`."""
        features, weights = self.features[self.index], self.weights[self.index] / self.weights[self.index].mean()
        root = np.sqrt(weights)
        target = root * (self.target[self.index] - units.target_mean) / units.target_scale
        if not sparse.issparse(features):
            standard = features - units.feature_mean
            standard /= units.feature_scale
            standard *= root[:, None]
            return Sample(standard, target)
        scaled = sparse.csc_array(features @ sparse.diags_array(1 / units.feature_scale))
        return SparseSample(_centred(scaled, units.feature_mean / units.feature_scale, root), target, scaled, weights)

    def squared_errors(self, units: Units, slopes: Array, gains: Array) -> Array:
        """The weighted sum, for each gain and each row of `slopes`, of a model through the means in `units`."""
        effects = self.features[self.index] @ slopes.T - slopes @ units.feature_mean
        wanted = self.target[self.index, None] - units.target_mean
        return np.stack([self.weights[self.index] @ (wanted - gain * effects) ** 2 for gain in gains])


def _centre(values: Array, weights: Array) -> tuple[Array, Array]:
    # Through the first row, since the mean of many equal numbers can be off by a rounding error.
    centred = np.subtract(values, values[0], dtype=np.float64)
    shift = weights @ centred / weights.sum()
    centred -= shift
    return values[0] + shift, centred


def _centred(scaled: Any, mean: Array, root: Array) -> LinearOperator:
    def forward(coefficients: Array) -> Array:
        return (root * (scaled @ coefficients - mean @ coefficients).T).T

    def backward(values: Array) -> Array:
        weighted = (root * values.T).T
        return scaled.T @ weighted - np.multiply.outer(mean, weighted.sum(axis=0))

    return LinearOperator(scaled.shape, forward, backward, forward, np.float64, backward)


@dataclass(frozen=True)
class Moments:
    """All that least squares needs of some rows: their weight, means and scatter, with the target as a last column."""

    weight: float
    means: Array
    scatter: Array
    dtype: Any

    @classmethod
    def of(cls, rows: Rows) -> "Moments":
        """In one pass, which copies only a few rows at a time."""

        def of_chunk(index: Array) -> Moments:
            features, weights = rows.features[index], rows.weights[index]
            features = features.toarray() if sparse.issparse(features) else features
            means, centred = _centre(np.column_stack([features, rows.target[index]]), weights)
            centred *= np.sqrt(weights)[:, None]
            return cls(weights.sum(), means, centred.T @ centred, features.dtype)

        chunks = gen_batches(len(rows.index), max(256, CHUNK // rows.features.shape[1]))
        return reduce(Moments.joined, (of_chunk(rows.index[chunk]) for chunk in chunks))

    def joined(self, other: "Moments") -> "Moments":
        """Of both sets of rows. It subtracts no large numbers, so an outlier elsewhere costs no precision."""
        weight, gap = self.weight + other.weight, other.means - self.means
        scatter = self.scatter + other.scatter + np.outer(gap, gap * (self.weight * other.weight / weight))
        return Moments(weight, self.means + gap * (other.weight / weight), scatter, self.dtype)

    @property
    def units(self) -> Units:
        """What standardises these rows."""
        return Units.of(self.means, np.diag(self.scatter) / self.weight, self.dtype)

    def sample(self, units: Units) -> RotatedSample:
        """These rows in `units`, whose feature means must be their own."""
        scales = np.append(units.feature_scale, units.target_scale)
        standard = self.scatter / self.weight / scales / scales[:, None]
        curvatures, vectors = eigh(standard[:-1, :-1], check_finite=False, driver="evd")
        curvatures, directions = curvatures[::-1], vectors.T[::-1]
        curvatures = np.where(curvatures > 1e-13 * curvatures[0], curvatures, 0)
        roots = np.sqrt(len(curvatures) * curvatures)
        pull = len(curvatures) * directions @ standard[:-1, -1]
        features = roots[:, None] * directions * np.isfinite(units.feature_scale)
        target = pull / np.where(roots > 0, roots, np.inf)
        unexplained = standard[-1, -1] - np.mean(target**2)
        return RotatedSample(features, target, curvatures, directions, unexplained / self.weight)

    def squared_errors(self, units: Units, slopes: Array, gains: Array) -> Array:
        """As `Rows.squared_errors`."""
        gap = self.means - np.append(units.feature_mean, units.target_mean)
        scatter = self.scatter + np.outer(gap, gap * self.weight)
        effects, agreement = ((slopes @ scatter[:-1, :-1]) * slopes).sum(axis=1), slopes @ scatter[:-1, -1]
        errors = scatter[-1, -1] - 2 * np.outer(gains, agreement) + np.outer(gains**2, effects)
        return np.maximum(errors, 1e-14 * scatter[-1, -1])
