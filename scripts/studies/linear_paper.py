"""Tables 2, 3 and S.1: `recipe="paper"` and the paper's baselines, on the paper's own coefficients."""

import math
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri
from sklearn.linear_model import ElasticNetCV, LassoCV

from automodel import AMLinearRegression
from automodel.arrays import Array
from automodel.imputation.record import Imputation
from scripts.store import Store
from scripts.studies import published
from scripts.studies.baselines import adaptive_lasso
from scripts.studies.linear import PEERS, SETTINGS, coverage, draw_rows, variance
from scripts.studies.published import LEVELS, beside, geometric_mean
from scripts.tables import mean_and_error, table

VARIANTS = {
    f"{penalty.upper()} per {per}": (penalty, per) for penalty, per in product(("l1", "l2"), ("model", "weight"))
}
BASELINES = [name for name in published.LINEAR_ERROR if name not in VARIANTS]
PATH = {"eps": 0.01, "alphas": 20, "tol": 1e-3}  # It ends where glmnet's does for more columns than rows.


def data_set(setting: tuple[float, float], seed: int) -> tuple[Array, Array, Array]:
    """The coefficients of the paper's data set of that number, with rows of our own."""
    coefficients = published.linear_coefficients()[setting][seed]
    rng = np.random.default_rng([seed, SETTINGS.index(setting)])
    return *draw_rows(coefficients, setting[1], rng), coefficients


def standardised(values: Array) -> Array:
    return (values - values.mean(axis=0)) / values.std(axis=0)


def fit_baselines(features: Array, target: Array) -> tuple[dict[str, Array], float]:
    """For standardised data: each one's coefficients, and for all of them σ from the lasso's residuals."""
    ridge, lasso = PEERS["RidgeCV"]().fit(features, target).coef_, LassoCV(**PATH).fit(features, target).coef_
    adaptive = adaptive_lasso(LassoCV(**PATH), features, target, ridge)
    fits = adaptive, lasso, ElasticNetCV(**PATH).fit(features, target).coef_, ridge
    residuals, freedom = target - features @ lasso, max(1, len(target) - np.count_nonzero(lasso))
    return dict(zip(BASELINES, fits, strict=True)), math.sqrt(residuals @ residuals / freedom)


def mixture_cdf(imputation: Imputation, features: Array, target: Array) -> Array:
    """Of each new row, under the even mixture of all the imputers."""
    standard = [(target - features @ one["slopes"] - one["intercept"]) / one["scale"] for one in imputation.models]
    return ndtr(standard).mean(axis=0)


@cache
def trial(setting: tuple[float, float], seed: int) -> dict[str, float]:
    """Every method's scores on one data set."""
    features, target, truth = data_set(setting, seed)
    (known, new), (seen, unseen), found = np.split(features, [100]), np.split(target, [100]), {}
    for name, (penalty, per) in VARIANTS.items():
        model = AMLinearRegression(penalty, per=per, recipe="paper", random_state=seed).fit(known, seen)
        found[f"error {name}"] = variance(model.coef_ - truth)
        found[f"coverage {name}"] = coverage(model.predict_interval(new), unseen)
        if (penalty, per) == ("l1", "model"):
            from_centre = np.abs(2 * mixture_cdf(model.imputation_, new, unseen) - 1)
            found |= {f"mixture {level}": float(np.mean(from_centre <= level)) for level in LEVELS}
    centre, scale = known.mean(axis=0), known.std(axis=0)
    fits, sigma = fit_baselines(standardised(known), standardised(seen))
    for name, standard in fits.items():
        slopes, reach = standard * seen.std() / scale, ndtri(0.975) * sigma * seen.std()
        found[f"error {name}"], found[f"error unscaled {name}"] = variance(slopes - truth), variance(standard - truth)
        means = seen.mean() + (new - centre) @ slopes
        found[f"coverage {name}"] = coverage(np.column_stack([means - reach, means + reach]), unseen)
    return found


def mean_over_all(errors: Array, coefficients: Array) -> list[float]:
    """The mean error over all the data sets, with its standard error, from the `errors` of the first few.

    An error is close to c₁·β′β + c₂·β′Σβ. Both terms are heavy-tailed, and known for all, so only c is estimated.
    """
    terms = np.array([[one @ one, variance(one)] for one in coefficients])
    lengths, variances = terms[: len(errors)].T
    line, covariance = np.polyfit(variances / lengths, errors / lengths, 1, cov=True)
    means = terms.mean(axis=0)[::-1]
    return [float(line @ means), math.sqrt(means @ covariance @ means)]


def scores(setting: tuple[float, float], repeats: int) -> dict[str, list[float]]:
    trials = [trial(setting, seed) for seed in range(repeats)]
    over_all = partial(mean_over_all, coefficients=published.linear_coefficients()[setting])
    return {
        name: (over_all if name.startswith("error") else mean_and_error)(np.array([one[name] for one in trials]))
        for name in trials[0]
    }


def measured(store: Store, repeats: int = 16) -> list[dict[str, Any]]:
    return [store.get("{} {}".format(*setting), partial(scores, setting, repeats)) for setting in SETTINGS]


def run(store: Store) -> str:
    found = measured(store)

    def section(title: str, score: str, theirs: dict[str, Any], ratios: bool = False) -> str:
        lines = [
            [*map(str, setting), *(beside(one[f"{score} {name}"], theirs[name], place) for name in theirs)]
            for place, (setting, one) in enumerate(zip(SETTINGS, found, strict=True))
        ]
        if ratios:
            gaps = (np.divide([one[f"{score} {name}"][0] for one in found], theirs[name]) for name in theirs)
            lines.append(["Ours over theirs", "", *(f"{geometric_mean(gap):.2f}" for gap in gaps)])
        return f"{title}\n\n{table(['a', 'τ', *theirs], lines)}"

    variants, baselines = ({name: published.LINEAR_ERROR[name] for name in names} for names in (VARIANTS, BASELINES))
    by_level = dict(zip(map(str, LEVELS), np.transpose(published.MIXTURE_COVERAGE), strict=True))
    return "\n\n".join(
        [
            section("**Table 2, the model error.** The last line is a geometric mean.", "error", variants, True),
            section("The baselines' model error:", "error", dict.fromkeys(BASELINES, ())),
            section("The same fits, scored as in the paper:", "error unscaled", baselines, True),
            section("**Table 3, the coverage of 95% intervals.**", "coverage", published.LINEAR_COVERAGE),
            section("**Table S.1, the coverage of the L1 imputers' mixture,** at each level:", "mixture", by_level),
        ]
    )
