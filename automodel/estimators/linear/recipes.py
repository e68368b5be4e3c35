"""The two ways to fit a linear model with an imputation. See docs/estimators.md."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from automodel.arrays import Array
from automodel.estimators.common import single_threaded
from automodel.estimators.linear.paths import GRID_SIZE, PATHS, Units, settle_each_coefficient
from automodel.imputation.engine import impute, impute_and_stack
from automodel.imputation.execution.cache import Fold
from automodel.imputation.predictive import Gaussian
from automodel.imputation.record import Imputation
from automodel.imputation.splits import Plan, Split
from automodel.seeds import derive_seed

# A penalty that is strong enough to select or to smooth also shrinks what it keeps, and these undo that.
GAINS = np.array([1.0, 1.2, 1.45])
PRIOR_LENGTH = 8  # grid steps toward a weaker penalty, over which a candidate's prior weight falls by e
SMALLEST_SCALE = np.finfo(np.float64).tiny ** 0.5


@dataclass(frozen=True)
class LinearFit:
    slopes: Array
    intercept: float
    sigma: float
    imputation: Imputation


@dataclass(frozen=True)
class LinearProblem:
    features: Array
    target: Array
    penalties: Sequence[str]
    per: str
    groups: ArrayLike | None
    n_jobs: int | None


def fit_stacked(problem: LinearProblem, plan: Plan) -> LinearFit:
    """Every point of the penalties' paths is a candidate, weighted by its out-of-fold likelihood."""
    features, target, stack = problem.features, problem.target, _Stack(problem.target, len(problem.penalties))
    imputer = partial(_predict_with_paths, features, target, problem.penalties)
    imputation = impute_and_stack(imputer, stack, target, plan, groups=problem.groups, n_jobs=problem.n_jobs)
    units = Units.of(features, target)
    coefficients = stack.weights @ _along_paths(units, features, target, problem.penalties)
    if problem.per == "weight":
        future = units.sample(features, imputation.future("posterior", 0).expectation())
        coefficients = settle_each_coefficient(units.sample(features, target), future, coefficients)
    slopes, intercept = units.restore(coefficients)
    models = tuple(stack.member(model) for model in imputation.models)
    return LinearFit(slopes, float(intercept), stack.sigma, replace(imputation, models=models))


def _along_paths(units: Units, features: Array, target: Array, penalties: Sequence[str]) -> Array:
    paths = [PATHS[penalty](units.sample(features, target)) for penalty in penalties]
    return np.concatenate([path.at(path.grid) for path in paths])


@single_threaded
def _predict_with_paths(features: Array, target: Array, penalties: Sequence[str], split: Split) -> Fold:
    """A column for each candidate, and a last one for the mean of the target. It needs no resampling."""
    known = features[split.future], target[split.future]
    units = Units.of(*known)
    coefficients = _along_paths(units, *known, penalties)
    slopes, intercepts = units.restore(np.vstack([coefficients, np.zeros(features.shape[1])]))
    means = features[split.held_out] @ slopes.T + intercepts
    return Fold(Gaussian(means, np.ones(len(means))), {"slopes": slopes.astype(np.float32), "intercepts": intercepts})


class _Stack:
    def __init__(self, target: Array, paths: int) -> None:
        self.target, self.log_prior = target, np.tile(-np.arange(GRID_SIZE) / PRIOR_LENGTH, paths)
        self.weights, self.sigma = np.zeros_like(self.log_prior), 0.0

    def __call__(self, rounds: Sequence[Gaussian]) -> list[Gaussian]:
        means = np.stack([one.mean for one in rounds])
        effects, wanted = means[..., :-1] - means[..., -1:], self.target[:, None] - means[..., -1:]
        errors = np.stack([((wanted - gain * effects) ** 2).mean(axis=(0, 1)) for gain in GAINS])
        log_likelihood = -len(self.target) / 2 * errors / max(errors.min(), SMALLEST_SCALE)
        self.weights = GAINS @ softmax(log_likelihood + self.log_prior)
        stacked = means[..., -1] + effects @ self.weights
        self.sigma = float(np.sqrt(((self.target - stacked) ** 2).mean()))
        return [Gaussian(mean, np.full(len(mean), max(self.sigma, SMALLEST_SCALE))) for mean in stacked]

    def member(self, model: Mapping[str, Array]) -> dict[str, Any]:
        """One imputer's candidates, combined."""
        weights = np.append(self.weights, 1 - self.weights.sum())
        return {"slopes": weights @ model["slopes"], "intercept": weights @ model["intercepts"], "scale": self.sigma}


def fit_paper(problem: LinearProblem, plan: Plan) -> LinearFit:
    """Section 5.2: λ in equilibrium with a future drawn from imputers that are themselves in equilibrium."""
    features, target, (penalty,) = problem.features, problem.target, problem.penalties
    imputer = partial(_predict_in_equilibrium, features, target, penalty)
    imputation = impute(imputer, target, plan, groups=problem.groups, n_jobs=problem.n_jobs)
    rng = np.random.default_rng(derive_seed(plan.seed, "targets"))
    drawn = np.array([one.sample(rng) for one in imputation.rounds])

    units = Units.of(features, target)
    # The gradient is linear in the targets, so their mean over the rounds stands for all of them.
    current, future = units.sample(features, target), units.sample(features, drawn.mean(axis=0))
    path = PATHS[penalty](current)
    coefficients = path.at(np.array([path.equilibrium(future)]))[0]
    if problem.per == "weight":
        # With a λ for each of p > n coefficients, the fit could follow the noise of the draws, so it gets their mean.
        coefficients = settle_each_coefficient(current, units.sample(features, imputation.predictions), coefficients)
    slopes, intercept = units.restore(coefficients)
    fitted = features @ slopes + intercept
    return LinearFit(slopes, float(intercept), _larger_error(target - fitted, drawn - fitted), imputation)


@single_threaded
def _predict_in_equilibrium(features: Array, target: Array, penalty: str, split: Split) -> Fold:
    current, future = (features[split.current], target[split.current]), (features[split.future], target[split.future])
    # A few resampled rows give the centre, which is part of their fit, but too poor a scale.
    units = replace(Units.of(*future), feature_mean=current[0].mean(axis=0), target_mean=current[1].mean())
    path = PATHS[penalty](units.sample(*current))
    slopes, intercept = units.restore(path.at(np.array([path.equilibrium(units.sample(*future))]))[0])
    sigma = max(_larger_error(*(y - x @ slopes - intercept for x, y in (current, future))), SMALLEST_SCALE)
    predictive = Gaussian(features[split.held_out] @ slopes + intercept, np.full(len(split.held_out), sigma))
    return Fold(predictive, {"slopes": slopes, "intercept": intercept, "scale": np.array(sigma)})


def _larger_error(*residuals: Array) -> float:
    return float(np.sqrt(max(np.mean(part**2) for part in residuals)))
