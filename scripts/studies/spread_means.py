"""Beyond the paper: normal means that are spread smoothly, which is the estimator's weak case."""

from functools import partial

import numpy as np

from automodel import AMNormalMeans
from scripts.store import Store
from scripts.studies.linear import coverage
from scripts.tables import mean_and_error, table

SPREADS, ROWS, REPEATS = (2, 3, 5, 10), 100, 8


def scores(spread: float) -> list[list[float]]:
    """The squared error over that of the raw values, and the coverage of 95% intervals."""
    found = []
    for seed in range(REPEATS):
        rng = np.random.default_rng(seed)
        means = rng.normal(0, spread, ROWS)
        values = rng.normal(means)
        fit = AMNormalMeans(random_state=seed).fit(values)
        ratio = np.mean((fit.posterior_mean(values) - means) ** 2) / np.mean((values - means) ** 2)
        found.append([ratio, coverage(fit.posterior_interval(values), means)])
    return [mean_and_error(column) for column in np.transpose(found)]


def run(store: Store) -> str:
    lines = [[f"{spread} σ", *store.get(str(spread), partial(scores, spread))] for spread in SPREADS]
    return table(["The means' standard deviation", "Squared error over the raw values'", "Coverage"], lines)
