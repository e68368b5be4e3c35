"""The default recipe: every point of the penalties' paths is a candidate, weighted by its out-of-fold likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from joblib import Parallel, delayed
from scipy import sparse
from scipy.special import softmax
from sklearn.utils import gen_batches

from automodel.arrays import Array
from automodel.estimators.common import single_threaded
from automodel.estimators.linear.candidates import CANDIDATES, Candidates
from automodel.estimators.linear.paths import GRID_SIZE, settle_each_coefficient
from automodel.estimators.linear.problem import SMALLEST_SCALE, LinearFit, LinearProblem
from automodel.estimators.linear.samples import Moments, RotatedSample, Rows, Sample, Units
from automodel.imputation.predictive import Gaussian
from automodel.imputation.record import Imputation
from automodel.imputation.splits import Plan, Split
from automodel.uncertainty.conformal import effective_rows
from automodel.uncertainty.leverage import Leverage

# A penalty that is strong enough to select or to smooth also shrinks what it keeps, and these undo that.
GAINS = np.array([1.0, 1.2, 1.45])
PRIOR_LENGTH = 8  # grid steps toward a weaker penalty, over which a candidate's prior weight falls by e
MOST_SPARSE_COLUMNS = 1000  # for a Gram matrix, which is dense
SLOPES_AT_ONCE = 1 << 22  # numbers


@dataclass(frozen=True)
class _Fold:
    """The candidates of one fit, and their squared errors on the rows that it held out."""

    units: Units
    candidates: list[Candidates]
    errors: Array


@single_threaded
def fit_stacked(problem: LinearProblem, plan: Plan) -> LinearFit:
    """Fit the paths in each fold, weigh their points, and take that average of the paths on all rows."""
    codes = plan.group_codes(len(problem.target), problem.groups)
    rounds = [plan.splits(codes, index, 1.0) for index in range(plan.rounds)]
    parts = [part for splits in rounds for part in _known_and_held_out(problem, splits)]
    folds = Parallel(problem.n_jobs)(delayed(_fit_fold)(*part, problem.penalties) for part in parts)

    errors = np.sum([fold.errors for fold in folds], axis=0)
    log_likelihood = -effective_rows(problem.weights) / 2 * errors / max(errors.min(), SMALLEST_SCALE)
    log_prior = np.tile(-np.arange(GRID_SIZE) / PRIOR_LENGTH, len(problem.penalties))
    shares = GAINS @ softmax(log_likelihood + log_prior)

    members = [
        fold.units.restore(_mix(fold.candidates, shares, known.sample(fold.units) if isinstance(known, Rows) else None))
        for fold, (known, _) in zip(folds, parts, strict=True)
    ]
    imputation, sigma = _record(problem, plan, rounds, members)

    known, held_out = parts[0]
    whole = known.joined(held_out) if isinstance(known, Moments) and isinstance(held_out, Moments) else problem.rows()
    units = whole.units
    sample = whole.sample(units)
    coefficients = _mix([CANDIDATES[penalty](sample) for penalty in problem.penalties], shares, sample)
    if problem.per == "weight":
        future = problem.rows(target=imputation.future("posterior", 0).expectation())
        ahead = (Moments.of(future) if isinstance(whole, Moments) else future).sample(units)
        coefficients = settle_each_coefficient(sample, ahead, coefficients)
    slopes, intercept = units.restore(coefficients)
    leverage = _leverage(problem, units, sample, coefficients, sigma / units.target_scale)
    return LinearFit(slopes, float(intercept), sigma, imputation, leverage)


def _known_and_held_out(problem: LinearProblem, splits: Sequence[Split]) -> list[tuple[Rows | Moments, Rows | Moments]]:
    """With more rows than columns, one pass over the data gives every fold's Gram matrix."""
    rows, columns = problem.features.shape
    if rows <= columns or (sparse.issparse(problem.features) and columns > MOST_SPARSE_COLUMNS):
        return [(problem.rows(split.future), problem.rows(split.held_out)) for split in splits]
    parts = [Moments.of(problem.rows(split.held_out)) for split in splits]
    return [(reduce(Moments.joined, parts[:fold] + parts[fold + 1 :]), part) for fold, part in enumerate(parts)]


@single_threaded
def _fit_fold(known: Rows | Moments, held_out: Rows | Moments, penalties: Sequence[str]) -> _Fold:
    units = known.units
    sample = known.sample(units)
    candidates = [CANDIDATES[penalty](sample) for penalty in penalties]
    errors = [
        held_out.squared_errors(units, units.restore(path.mix(np.eye(GRID_SIZE)[some], sample))[0], GAINS)
        for path in candidates
        for some in gen_batches(GRID_SIZE, max(1, SLOPES_AT_ONCE // len(units.feature_mean)))
    ]
    return _Fold(units, candidates, np.hstack(errors))


def _mix(paths: Sequence[Candidates], shares: Array, sample: Sample | None) -> Array:
    return np.sum([path.mix(own, sample) for path, own in zip(paths, shares.reshape(len(paths), -1), strict=True)], 0)


def _record(
    problem: LinearProblem, plan: Plan, rounds: Sequence[Sequence[Split]], members: Sequence[tuple[Array, Array]]
) -> tuple[Imputation, float]:
    """The out-of-fold predictions of each fold's mixture, and their root mean square error."""
    means = np.empty((len(rounds), len(problem.target)))
    places = [(number, split.held_out) for number, splits in enumerate(rounds) for split in splits]
    for (number, rows), (slopes, intercept) in zip(places, members, strict=True):
        means[number, rows] = problem.features[rows] @ slopes + intercept
    sigma = float(np.sqrt(np.mean(problem.weights * (problem.target - means) ** 2)))
    predictive = [Gaussian(mean, np.full(len(mean), max(sigma, SMALLEST_SCALE))) for mean in means]
    models = tuple({"slopes": slopes, "intercept": intercept, "scale": sigma} for slopes, intercept in members)
    return Imputation.from_rounds(predictive, problem.target, plan, models=models), sigma


def _leverage(problem: LinearProblem, units: Units, sample: Sample, coefficients: Array, noise: float) -> Leverage:
    mean, inverse_scale = units.feature_mean, 1 / units.feature_scale
    if not isinstance(sample, RotatedSample):
        distances = Leverage(mean, inverse_scale).squared_distance(problem.features)
        return Leverage(mean, inverse_scale, reach=float(np.quantile(distances, 0.95)))
    # The posterior of the coefficients, under a normal prior of the size that they were fitted with.
    prior_precision = noise**2 / max(np.mean(coefficients**2), 1e-100)
    precision = len(problem.target) * (sample.curvatures + 1e-12) + prior_precision
    return Leverage(mean, inverse_scale, sample.directions.T / np.sqrt(precision))
