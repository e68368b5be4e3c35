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
from automodel.imputation.record import Imputation
from automodel.imputation.splits import Plan, Split


def fit_paper(problem: LinearProblem, plan: Plan) -> LinearFit:
    """Impute, and find the λ at which that future stops pulling."""
    imputation, rows = impute_in_equilibrium(problem, plan), problem.rows()
    # The gradient is linear in the targets, so their mean stands for any number of draws.
    current, future = rows.sample(rows.units), problem.rows(target=imputation.predictions).sample(rows.units)
    path = PATHS[problem.penalties[0]](current)
    coefficients = path.at(np.array([path.equilibrium(future)]))[0]
    if problem.per == "weight":
        coefficients = settle_each_coefficient(current, future, coefficients)
    slopes, intercept = rows.units.restore(coefficients)
    fitted, rounds = problem.features @ slopes + intercept, (one.arrays() for one in imputation.rounds)
    expected = np.mean([(one["mean"] - fitted) ** 2 + one["scale"] ** 2 for one in rounds], axis=0)
    sigma = max(_error(rows, slopes, intercept), float(np.sqrt(np.average(expected, weights=problem.weights))))
    return LinearFit(slopes, float(intercept), sigma, imputation)


def impute_in_equilibrium(problem: LinearProblem, plan: Plan) -> Imputation:
    """The out-of-fold predictions. Each of its `models` has an imputer's slopes, intercept and scale."""
    imputer = partial(_predict_in_equilibrium, problem)
    return impute(imputer, problem.target, plan, groups=problem.groups, n_jobs=problem.n_jobs)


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
    """The root mean square."""
    residuals = rows.target[rows.index] - rows.features[rows.index] @ slopes - intercept
    return float(np.sqrt(np.average(residuals**2, weights=rows.weights[rows.index])))
