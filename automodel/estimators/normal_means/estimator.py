"""Many normal means, with a prior that is learnt from them (Section 5.1)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import gen_batches
from sklearn.utils.validation import check_is_fitted

from automodel.arrays import Array
from automodel.compat.pickles import normal_means_state
from automodel.errors import InputError, check_choice, check_number
from automodel.estimators.common import RECIPES, check_rows, draw_seed, single_threaded
from automodel.estimators.normal_means.mixture import Mixture, Observations
from automodel.estimators.normal_means.smoothing import atom_widths
from automodel.imputation.engine import impute
from automodel.imputation.predictive import Predictive
from automodel.imputation.splits import Plan, Split, folds_for
from automodel.imputation.weights import check_weights
from automodel.seeds import derive_seed
from automodel.uncertainty.conformal import effective_rows
from automodel.uncertainty.mixture import mixture_interval

CHUNK = 4096  # rows
BANDWIDTH = 0.9  # times σ·n^(−1/5): how far the atoms are blurred for standard deviations and intervals
RESOLUTION = 0.5  # times the median σ: a row that is more precise can see between the atoms
PRECISE_BLUR = 2.0  # times √(resolution² − σ²): how far the atoms are blurred for such a row
STRAY = 6.0  # times σ, from the nearest atom: the prior knows nothing of a value beyond


@dataclass(frozen=True)
class Recipe:
    """The settings that `recipe` stands for."""

    rounds: int
    ratios: tuple[float, ...]
    future_size: int  # the least number of imputed values in a round
    imputer_iterations: int
    iterations: int
    floor: float  # of λ, times the number of rows
    smooths: bool  # whether atoms are widened where the values are spread thinly


SETTINGS = {
    "fast": Recipe(4, (0.8, 1.2), 250, 15, 100, 0.5, True),
    "paper": Recipe(5, (0.5, 0.8, 1.0, 1.2), 1, 200, 200, 0.0, False),
}


class AMNormalMeans(BaseEstimator):
    """Estimates each μ_i from y_i ~ N(μ_i, σ_i²), by its posterior mean under a prior of ordered atoms η.

    The prior minimises the mean negative log likelihood plus Σ λ_j (η_j − η_{j−1}), with no λ to choose.
    Where the values are spread thinly, the posterior widens the atoms, so that such values keep about their raw ones.

    Args:
        penalty: "gaps" for the penalty above. None is the paper's variant without one (S.14), which mixes imputed
            values into the data.
        recipe: "fast", or "paper" for the paper's rounds and ratios, imputers that always have the penalty, and atoms
            that are not widened for thinly spread values.
        random_state: Decides the folds and the imputed values, as in scikit-learn.
        n_jobs: How many imputers to fit at once, as in joblib. It does not change the result.

    Attributes:
        atoms_: The prior's atoms, in order.
        weights_: Their probabilities.
        spread_: The standard deviation of the prior around each atom. It is 0 unless the values span more than
            about 200 σ, where the atoms alone would be too far apart.
        imputation_: The out-of-fold distributions and their diagnostics, such as `qq_plot()`.
    """

    def __init__(
        self, penalty: str | None = "gaps", *, recipe: str = "fast", random_state: Any = None, n_jobs: int | None = None
    ) -> None:
        self.penalty = penalty
        self.recipe = recipe
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, y: ArrayLike, sigma: ArrayLike = 1.0, *, sample_weight: ArrayLike | None = None) -> Self:
        """Learn the prior.

        Args:
            y: One value for each row.
            sigma: The noise's standard deviation: one number, or one for each row.
            sample_weight: How much each row counts in the prior. A row's precision belongs in `sigma`.
        """
        check_choice("recipe", self.recipe, RECIPES)
        if self.penalty is not None:
            check_choice("penalty", self.penalty, ("gaps",))
        all_values, all_noise = _checked(y, sigma)
        weights = check_weights(sample_weight, len(all_values))
        counted = weights > 0
        current = values, noise, weights = all_values[counted], all_noise[counted], weights[counted]
        check_rows(len(values), 2)
        recipe, seed = SETTINGS[self.recipe], draw_seed(self.random_state)
        plan = Plan(recipe.rounds, folds_for(5, len(values)), recipe.ratios, seed=seed)
        draws = -(-recipe.future_size // len(values))
        # In the paper only the final fit goes without the penalty.
        penalised = self.penalty is not None or self.recipe == "paper"
        imputer = partial(_predict, current, draws, recipe.imputer_iterations, penalised)
        self.imputation_ = impute(imputer, values, plan, n_jobs=self.n_jobs)

        imputed = np.hstack([one.arrays()["draws"] for one in self.imputation_.rounds])
        future = imputed.ravel(), np.repeat(noise, imputed.shape[1]), np.repeat(weights, imputed.shape[1])
        rows, unit = effective_rows(weights), float(np.median(noise))
        if self.penalty is None:
            prior = _in_units_of_noise(partial(_fit_without_penalty, recipe.iterations, seed), current, future)
        else:
            prior = _in_units_of_noise(partial(_fit, recipe.iterations, floor=recipe.floor / rows), current, future)
        self.atoms_, self.weights_, self.spread_ = prior.atoms, prior.weights, prior.spread
        self._blur, self._resolution = BANDWIDTH * unit * rows**-0.2, RESOLUTION * unit
        self._stray = STRAY
        self._widths = atom_widths(prior.atoms, *current) if recipe.smooths else np.zeros(len(prior.atoms))
        self._fitted = (None, unit) if np.ptp(all_noise) == 0 else (all_values.copy(), all_noise.copy())
        if not counted.all():
            others = _simulate(prior, all_values[~counted], all_noise[~counted], draws, seed)
            self.imputation_ = self.imputation_.with_uncounted_rows(counted, others, all_values)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(normal_means_state(state))

    def posterior_mean(self, y: ArrayLike, sigma: ArrayLike | None = None) -> Array:
        """The estimate of each μ, for the fitted values or new ones. `sigma` defaults to the one given to `fit`."""
        return self._summarise(lambda weights, means, _: (weights * means).sum(axis=1), y, sigma, blurred=False)

    def posterior_std(self, y: ArrayLike, sigma: ArrayLike | None = None) -> Array:
        """A few fitted atoms would claim to know μ exactly, so here and in the intervals they are blurred."""

        def deviation(weights: Array, means: Array, scale: Array) -> Array:
            offsets = means - (weights * means).sum(axis=1, keepdims=True)
            return np.sqrt((weights * (offsets**2 + scale**2)).sum(axis=1))

        return self._summarise(deviation, y, sigma, blurred=True)

    def posterior_interval(self, y: ArrayLike, sigma: ArrayLike | None = None, level: float = 0.95) -> Array:
        """The lower and upper end, in two columns, of each μ's central posterior interval."""
        check_number("level", level, positive=True, below=1)
        return self._summarise(partial(mixture_interval, level=level), y, sigma, blurred=True)

    def _summarise(self, summary: Callable[..., Array], y: ArrayLike, sigma: ArrayLike | None, blurred: bool) -> Array:
        check_is_fitted(self)
        values, noise = _checked(y, self._fitted_sigma(y) if sigma is None else sigma)
        # Atoms that have met count once.
        atoms, first, which = np.unique(self.atoms_, return_index=True, return_inverse=True)
        prior = Mixture(atoms, np.bincount(which, self.weights_), self.spread_)
        # The atoms are only as fine as most rows can resolve, and a precise row must not be rounded to one of them.
        blur = PRECISE_BLUR * np.sqrt(np.maximum(self._resolution**2 - noise**2, 0))
        # Nor must a value far from all atoms be pulled the whole way to one.
        beyond = prior.distance(values) ** 2 - self._stray**2 * (noise**2 + blur**2 + prior.spread**2)
        blur = np.maximum(np.sqrt(blur**2 + np.maximum(beyond, 0)), blurred * self._blur)
        # One width for all atoms spares a logarithm for each row and atom.
        widths = self._widths[first] if self._widths.any() else 0.0
        return np.concatenate(
            [
                summary(*prior.posterior(values[rows], noise[rows], np.hypot(blur[rows, None], widths)))
                for rows in gen_batches(len(values), CHUNK)
            ]
        )

    def _fitted_sigma(self, y: ArrayLike) -> ArrayLike:
        values, sigma = self._fitted
        if values is not None and not np.array_equal(np.ravel(y), values):
            raise InputError("fit had a sigma for each row, and these are other rows. Give their sigma too.")
        return sigma


def _checked(y: ArrayLike, sigma: ArrayLike) -> tuple[Array, Array]:
    values, noise = (np.asarray(item, dtype=np.float64) for item in (y, sigma))
    values, noise = (item[:, 0] if item.shape[1:] == (1,) else item for item in (values, noise))
    values = np.atleast_1d(values)
    if values.ndim != 1 or len(values) == 0:
        raise InputError(f"y must hold one number for each of one or more rows, and has shape {values.shape}.")
    if noise.shape not in ((), values.shape):
        raise InputError(f"sigma has shape {noise.shape}, and y has length {len(values)}. Give one σ, or one a row.")
    for name, array in (("y", values), ("sigma", noise)):
        if not np.isfinite(array).all():
            raise InputError(f"{name} holds NaN or infinity, in row {np.isfinite(array).argmin()}. Remove such rows.")
    if (noise <= 0).any():
        raise InputError(f"sigma must be positive, and its least value is {noise.min():g}. It is a standard deviation.")
    return values, np.broadcast_to(noise, values.shape)


Rows = tuple[Array, Array, Array]  # values, their σ, and their weights


def _in_units_of_noise(fit: Callable[[Rows, Rows], Mixture], current: Rows, future: Rows) -> Mixture:
    """So that grids and tolerances follow a shift or a change of unit."""
    centre, unit = np.median(current[0]), np.median(current[1])
    prior = fit(*(((values - centre) / unit, noise / unit, weights) for values, noise, weights in (current, future)))
    return replace(prior, atoms=centre + unit * prior.atoms, spread=float(unit * prior.spread))


def _fit(iterations: int, current: Rows, future: Rows | None, floor: float = 0.0) -> Mixture:
    data = Observations.of(*current)
    return Mixture.start(data).fit(data, future and Observations.of(*future), iterations, floor)


def _fit_without_penalty(iterations: int, seed: int, current: Rows, future: Rows) -> Mixture:
    """Half of the future is mixed into the data, and the other half says in what proportion."""
    rng = np.random.default_rng(derive_seed(seed, "halves"))
    mixed, judged = np.array_split(rng.permutation(len(future[0])), 2)
    data = Observations.of(*current)
    extra = Observations.of(rng.normal(future[0][mixed], 0.1 * future[1][mixed]), future[1][mixed], future[2][mixed])
    start, judge = Mixture.start(data), Observations.of(*(column[judged] for column in future))
    fits = [start.fit(data.joined(extra, share), None, iterations) for share in np.linspace(0, 1, 6)]
    return min(fits, key=lambda fit: fit.loss(judge))


@dataclass(frozen=True)
class Simulated(Predictive):
    """What is needed of each row's mixture. The mixtures themselves would take rows × atoms numbers."""

    mean: Array
    draws: Array
    cdf_at_target: Array

    def expectation(self) -> Array:
        return self.mean

    def cdf(self, targets: Array, rng: np.random.Generator) -> Array:
        return self.cdf_at_target

    def sample(self, rng: np.random.Generator) -> Array:
        return self.draws[:, rng.integers(self.draws.shape[1])]


@single_threaded
def _predict(rows: Rows, draws: int, iterations: int, penalised: bool, split: Split) -> Predictive:
    values, noise, weights = rows
    current, future = ((values[some], noise[some], weights[some]) for some in (split.current, split.future))
    prior = _in_units_of_noise(lambda now, ahead: _fit(iterations, now, ahead if penalised else None), current, future)
    return _simulate(prior, values[split.held_out], noise[split.held_out], draws, split.seed)


def _simulate(prior: Mixture, values: Array, noise: Array, draws: int, seed: int) -> Simulated:
    return Simulated(
        np.full(len(values), prior.weights @ prior.atoms),
        prior.sample(noise, draws, np.random.default_rng(seed)),
        np.concatenate([prior.cdf(values[rows], noise[rows]) for rows in gen_batches(len(values), CHUNK)]),
    )
