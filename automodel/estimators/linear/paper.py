"""The paper's recipe (Section 5.2): λ in equilibrium with a future from imputers that are themselves in equilibrium."""

from dataclasses import replace
from functools import partial

import numpy as np

from automodel.arrays import Array
from automodel.estimators.common import single_threaded
from automodel.estimators.linear.paths import PATHS, settle_each_coefficient
from automodel.estimators.linear.problem import SMALLEST_SCALE, LinearFit, LinearProblem
from automodel.estimators.linear.samples import Rows
from automodel.imputation.engine import impute
from automodel.imputation.execution.cache import Fold
from automodel.imputation.predictive import Gaussian
from automodel.imputation.splits import Plan, Split
from automodel.seeds import derive_seed


def fit_paper(problem: LinearProblem, plan: Plan) -> LinearFit:
    """Impute, draw the future's targets, and find the λ at which that future stops pulling."""
    imputer = partial(_predict_in_equilibrium, problem)
    imputation = impute(imputer, problem.target, plan, groups=problem.groups, n_jobs=problem.n_jobs)
    rng = np.random.default_rng(derive_seed(plan.seed, "targets"))
    drawn = np.array([one.sample(rng) for one in imputation.rounds])

    rows = problem.rows()
    # The gradient is linear in the targets, so their mean over the rounds stands for all of them.
    current, future = rows.sample(rows.units), problem.rows(target=drawn.mean(axis=0)).sample(rows.units)
    path = PATHS[problem.penalties[0]](current)
    coefficients = path.at(np.array([path.equilibrium(future)]))[0]
    if problem.per == "weight":
        # With a λ for each of p > n coefficients, the fit could follow the noise of the draws, so it gets their mean.
        future = problem.rows(target=imputation.predictions).sample(rows.units)
        coefficients = settle_each_coefficient(current, future, coefficients)
    slopes, intercept = rows.units.restore(coefficients)
    sigma = max(_error(part, slopes, intercept) for part in (rows, problem.rows(target=drawn)))
    return LinearFit(slopes, float(intercept), sigma, imputation)


@single_threaded
def _predict_in_equilibrium(problem: LinearProblem, split: Split) -> Fold:
    current, future = problem.rows(split.current), problem.rows(split.future)
    # A few resampled rows give the centre, which is part of their fit, but too poor a scale.
    units = replace(future.units, feature_mean=current.units.feature_mean, target_mean=current.units.target_mean)
    path = PATHS[problem.penalties[0]](current.sample(units))
    slopes, intercept = units.restore(path.at(np.array([path.equilibrium(future.sample(units))]))[0])
    sigma = max(_error(current, slopes, intercept), _error(future, slopes, intercept), SMALLEST_SCALE)
    predictive = Gaussian(problem.features[split.held_out] @ slopes + intercept, np.full(len(split.held_out), sigma))
    return Fold(predictive, {"slopes": slopes, "intercept": intercept, "scale": np.array(sigma)})


def _error(rows: Rows, slopes: Array, intercept: Array) -> float:
    """The root mean square. The target may hold a row for each round."""
    residuals = rows.target[..., rows.index] - rows.features[rows.index] @ slopes - intercept
    return float(np.sqrt(np.average(residuals**2, axis=-1, weights=rows.weights[rows.index]).mean()))
