"""A prior of ordered atoms for y ~ N(μ, σ²), and its fit with a penalty on the gaps between the atoms (S.4)."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import logsumexp, ndtr, softmax

from automodel.arrays import Array

MAX_ATOMS = 200
BIN_FROM = 2000  # rows
REACH = 3.0  # in units of σ
FAR = 10.0  # in units of σ: no atom so far away can have given rise to a value
TINY = 1e-100


@dataclass(frozen=True)
class Observations:
    """`shares` add up to 1."""

    values: Array
    sigma: Array
    shares: Array

    @classmethod
    def of(cls, values: Array, sigma: Array, weights: Array) -> Self:
        """Equal rows are merged. So are, in a large sample, those within a tenth of σ and with σ within a tenth."""
        level, cell = sigma, values
        if len(values) > BIN_FROM:
            level = np.round(10 * np.log(sigma))
            cell = np.round(10 * values / np.exp(level / 10))
        which = np.unique(level + 1j * cell, return_inverse=True)[1]
        totals = np.bincount(which, weights)
        values, sigma = (np.bincount(which, weights * column) / totals for column in (values, sigma))
        return cls(values, sigma, totals / totals.sum())

    def joined(self, other: Self, share: float) -> Self:
        """These with weight `share`, and the others with the rest."""
        shares = np.append(share * self.shares, (1 - share) * other.shares)
        return type(self)(np.append(self.values, other.values), np.append(self.sigma, other.sigma), shares)


@dataclass(frozen=True)
class Mixture:
    """μ is N(atom, spread²) with the atom's weight. The spread is 0 unless there are too few atoms for the data."""

    atoms: Array
    weights: Array
    spread: float = 0.0

    @classmethod
    def start(cls, data: Observations) -> Self:
        """An atom at each distinct value, or at the mean of each cell of a grid that is coarse enough."""
        cells, width = data.values, 0.0
        while len(np.unique(cells)) > MAX_ATOMS:
            width = 1.3 * width or float(np.quantile(data.sigma, 0.1)) / 5
            cells = np.round(data.values / width)
        which = np.unique(cells, return_inverse=True)[1]
        weights = np.bincount(which, data.shares)
        spread = width if width > np.quantile(data.sigma, 0.1) else 0.0
        return cls(np.bincount(which, data.shares * data.values) / weights, weights, spread)

    def _log_joint(self, values: Array, sigma: Array) -> Array:
        """Up to a term that is the same for all atoms."""
        return np.log(self.weights + TINY) - (values[:, None] - self.atoms) ** 2 / (2 * self._variance(sigma)[:, None])

    def _variance(self, sigma: Array) -> Array:
        return sigma**2 + self.spread**2

    def nearest(self, values: Array) -> Array:
        """The index of the atom that is nearest to each value."""
        return np.searchsorted((self.atoms[:-1] + self.atoms[1:]) / 2, values)

    def distance(self, values: Array) -> Array:
        """From each value to the nearest atom."""
        return np.abs(values - self.atoms[self.nearest(values)])

    def loss(self, data: Observations) -> float:
        """The mean negative log likelihood, up to a constant."""
        mixed = logsumexp(self._log_joint(data.values, data.sigma), axis=1)
        return -float(data.shares @ (mixed - np.log(self._variance(data.sigma)) / 2))

    def log_densities(self, values: Array, sigma: Array, blur: Array) -> Array:
        """Of each value under each atom. `blur` widens the atoms further, and broadcasts to (rows, atoms)."""
        variance = self._variance(sigma)[:, None] + blur**2
        return -((values[:, None] - self.atoms) ** 2 / variance + np.log(2 * np.pi * variance)) / 2

    def posterior(self, values: Array, sigma: Array, blur: Array) -> tuple[Array, Array, Array]:
        """μ given each y is a mixture of normals: their weights, their means, and their standard deviations."""
        weights = softmax(np.log(self.weights + TINY) + self.log_densities(values, sigma, blur), axis=1)
        trust = (self.spread**2 + blur**2) / (self._variance(sigma)[:, None] + blur**2)
        means = self.atoms + trust * (values[:, None] - self.atoms)
        return weights, means, np.sqrt(trust) * sigma[:, None]

    def cdf(self, values: Array, sigma: Array) -> Array:
        """Of y, at each value."""
        return ndtr((values[:, None] - self.atoms) / np.sqrt(self._variance(sigma))[:, None]) @ self.weights

    def sample(self, sigma: Array, draws: int, rng: np.random.Generator) -> Array:
        """A row of `draws` values of y for each σ."""
        means = rng.choice(self.atoms, (len(sigma), draws), p=self.weights)
        return rng.normal(means, np.sqrt(self._variance(sigma))[:, None])

    def em_statistics(self, data: Observations) -> tuple[Array, Array, Array]:
        """Each atom's share of the data, minus the loss's gradient at it, and EM's bound on the curvature there."""
        responsibilities = softmax(self._log_joint(data.values, data.sigma), axis=1)
        precision = data.shares / self._variance(data.sigma)
        shares, curvature, moment = np.stack([data.shares, precision, precision * data.values]) @ responsibilities
        return shares, moment - curvature * self.atoms, curvature

    def fit(self, current: Observations, future: Observations | None, iterations: int, floor: float = 0.0) -> Self:
        """Minimise the current loss plus Σ λ_j (η_j − η_{j−1}); without a future, λ = 0.

        The best λ ≥ 0 projects the gradients' gap on a cone whose polar is the ordered cone, so one isotonic
        regression finds it. Steps are scaled as EM's are, which leaves no step size to choose.
        `floor` adds to λ where atoms are near, which merges them, and fades over a gap of a few σ.
        The data must be in units of its median σ.
        """
        mixture = self
        if future is not None:
            # A value far from all atoms would drag the nearest, and through the gaps all others, without limit.
            explained = self.distance(future.values) < FAR * np.sqrt(self._variance(np.maximum(future.sigma, 1)))
            future = replace(future, shares=future.shares * explained)
        for _ in range(iterations):
            weights, descent, curvature = mixture.em_statistics(current)
            curvature = curvature + TINY
            if future is None:
                moved = mixture.atoms + descent / curvature
            else:
                _, future_descent, future_curvature = mixture.em_statistics(future)
                curvature = np.maximum(curvature, future_curvature)
                wider = isotonic_regression((future_descent - descent) / curvature, weights=curvature).x
                tension = np.pad(floor * np.exp(-((np.diff(mixture.atoms) / REACH) ** 2)), 1)
                moved = mixture.atoms + (future_descent + np.diff(tension)) / curvature - wider
            atoms = isotonic_regression(moved, weights=curvature).x
            change = np.abs(atoms - mixture.atoms) @ weights + np.abs(weights - mixture.weights).sum()
            mixture = replace(mixture, atoms=atoms, weights=weights / weights.sum())
            if change < 1e-4:
                break
        return mixture
