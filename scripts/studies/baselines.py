"""The methods that the paper compares with and scikit-learn lacks. For normal means the noise has variance 1."""

from typing import Any

import numpy as np
from scipy.interpolate import BSpline
from scipy.optimize import minimize
from scipy.special import softmax

from automodel.arrays import Array

MAX_CLUSTERS = 16  # The concentration's prior expects three clusters in 50 rows.
SHAPE, RATE = 2.0, 4.0  # of that Gamma prior, as in R's dirichletprocess


def james_stein(values: Array, positive_part: bool = False) -> Array:
    """Shrinks toward the mean. The positive part never shrinks past it."""
    offsets = values - values.mean()
    kept = 1 - (len(values) - 3) / (offsets @ offsets)
    return values.mean() + (max(0, kept) if positive_part else kept) * offsets


def multiple_shrinkage(values: Array, targets: Array, log_weights: Array | float = 0.0) -> Array:
    """George's average of James–Stein estimates, one for each row of `targets`, in which the near ones count most."""
    offsets, freedom = values - targets, len(values) - 2
    distances = (offsets**2).sum(axis=1)
    shares = softmax(log_weights - freedom / 2 * np.log(distances))
    return values - freedom * (shares / distances) @ offsets


def shrink_to_clusters(values: Array, centres: Array, sizes: Array, rng: np.random.Generator) -> Array:
    """The paper's adaptive form of it: 1,000 targets, each of which draws a cluster for every value."""
    chances = memberships(values, centres, sizes)
    drawn = _draw(np.broadcast_to(chances, (1000, *chances.shape)), rng)
    return multiple_shrinkage(values, centres[drawn], np.log(chances[np.arange(len(values)), drawn]).sum(axis=1))


def memberships(values: Array, atoms: Array, weights: Array) -> Array:
    """The chance of each atom, for each value. Times the atoms, it is the posterior mean."""
    joint = weights * _likelihood(values, atoms)
    return joint / joint.sum(axis=1, keepdims=True)


def _likelihood(values: Array, atoms: Array) -> Array:
    return np.exp(-((values[:, None] - atoms) ** 2) / 2)


def _draw(weights: Array, rng: np.random.Generator) -> Array:
    """An index along the last axis."""
    cumulative = weights.cumsum(axis=-1)
    return (cumulative <= rng.random((*weights.shape[:-1], 1)) * cumulative[..., -1:]).sum(axis=-1)


def maximum_likelihood(values: Array) -> Array:
    """Kiefer and Wolfowitz's estimate, by EM on a fine grid."""
    grid = np.linspace(values.min(), values.max(), 100)
    density, weights = _likelihood(values, grid), np.full(100, 0.01)
    for _ in range(500):
        weights = weights * ((1 / (density @ weights)) @ density) / len(values)
    return memberships(values, grid, weights) @ grid


def dirichlet_process(values: Array, rng: np.random.Generator, sweeps: int = 200) -> tuple[Array, Array, Array]:
    """Gibbs sampling for a Dirichlet process prior with the base N(0, 1). Each row of `values` is a data set.

    Returns:
        The centres and the sizes of the clusters in each chain's last state, which is what the paper scores, and the
        posterior means over the last three quarters of the chain.
    """
    (count, rows), chains = values.shape, np.arange(len(values))
    sizes, sums = np.zeros((2, count, min(rows, MAX_CLUSTERS)))
    sizes[:, 0], sums[:, 0] = rows, values.sum(axis=1)
    labels, concentration = np.zeros((count, rows), int), np.full(count, SHAPE / RATE)
    total, burn_in = np.zeros((count, rows)), sweeps // 4
    for sweep in range(sweeps):
        for row, value in enumerate(values.T):
            sizes[chains, labels[:, row]] -= 1
            sums[chains, labels[:, row]] -= value
            # The centres are integrated out. The empty places share the chance of a new cluster.
            empty, variance = sizes == 0, 1 + 1 / (1 + sizes)
            prior = sizes + empty * (concentration / np.maximum(empty.sum(axis=1), 1))[:, None]
            density = np.exp(-((value[:, None] - sums / (1 + sizes)) ** 2) / (2 * variance)) / np.sqrt(variance)
            labels[:, row] = _draw(prior * density, rng)
            sizes[chains, labels[:, row]] += 1
            sums[chains, labels[:, row]] += value
        concentration = _next_concentration(concentration, np.count_nonzero(sizes, axis=1), rows, rng)
        if sweep >= burn_in:
            total += np.take_along_axis(sums / (1 + sizes), labels, axis=1)
    return rng.normal(sums / (1 + sizes), (1 + sizes) ** -0.5), sizes, total / (sweeps - burn_in)


def _next_concentration(concentration: Array, clusters: Array, rows: int, rng: np.random.Generator) -> Array:
    """Escobar and West's step."""
    rate, shape = RATE - np.log(rng.beta(concentration + 1, rows)), SHAPE + clusters - 1
    return rng.gamma(shape + (rng.random(len(rate)) < shape / (shape + rows * rate)), 1 / rate)


def natural_splines(grid: Array, freedom: int = 5) -> Array:
    """A basis of the natural cubic splines with knots at quantiles, less the constant. Each column has length 1."""
    quantiles = np.quantile(grid, np.linspace(0, 1, freedom + 1))
    splines = BSpline(np.pad(quantiles, 3, "edge"), np.eye(freedom + 3)[:, 1:], 3)
    straight_at_the_ends = np.linalg.qr(splines(quantiles[[0, -1]], nu=2).T, "complete")[0][:, 2:]
    basis = splines(grid) @ straight_at_the_ends
    basis -= basis.mean(axis=0)
    return basis / np.linalg.norm(basis, axis=0)


def g_prior(values: Array, grid: Array) -> Array:
    """Efron's prior on `grid`: its logarithm is a spline, whose coefficients cost their length."""
    basis, likelihood = natural_splines(grid), _likelihood(values, grid)

    def objective(coefficients: Array) -> tuple[float, Array]:
        prior, length = softmax(basis @ coefficients), np.linalg.norm(coefficients)
        marginal = likelihood @ prior
        score = (prior * ((1 / marginal) @ likelihood - len(values))) @ basis
        return length - np.log(marginal).sum(), coefficients / (length or 1) - score

    # The cost has a corner at zero, which holds the fit unless the likelihood is steeper than 1 there.
    uphill = -objective(np.zeros(basis.shape[1]))[1]
    if np.linalg.norm(uphill) <= 1:
        return np.full(len(grid), 1 / len(grid))
    return softmax(basis @ minimize(objective, uphill, jac=True, method="L-BFGS-B").x)


def g_modeling(values: Array, spacing: float = 0.1) -> Array:
    """The posterior mean under that prior. The paper's grid spans the values, and has 0 as well."""
    grid = np.append(np.arange(values.min(), values.max(), spacing), 0)
    return memberships(values, grid, g_prior(values, grid)) @ grid


def adaptive_lasso(lasso: Any, features: Array, target: Array, pilot: Array) -> Array:
    """Zou's coefficients under the penalty Σ |β_j| / |pilot_j|. That is a plain `lasso` on rescaled columns."""
    return lasso.fit(features * np.abs(pilot), target).coef_ * np.abs(pilot)
