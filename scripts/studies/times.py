"""Tables S.5 to S.7: the processor seconds of one fit, on the first data set of the first setting."""

from collections.abc import Callable
from functools import partial
from time import process_time
from typing import Any

import numpy as np

from automodel import AMLinearRegression, AMNormalMeans
from scripts.store import Store, timing_lock
from scripts.studies import baselines, linear_paper, normal_means
from scripts.studies.linear import SETTINGS
from scripts.tables import table

PUBLISHED = {
    "Normal means, n = 10": 0.87,
    "Normal means, n = 20": 2.63,
    "Normal means, n = 50": 15.71,
    "Linear regression, L1": 118.74,
    "Linear regression, L2": 34.88,
    "Dirichlet process, n = 50, 1,000 sweeps": 1.83,
    "The four linear baselines": 0.28 + 0.65 + 0.09 + 8.15,
}


def seconds(fit: Callable[[], Any]) -> float:
    start = process_time()
    fit()
    return process_time() - start


def measure() -> dict[str, float]:
    samples = [normal_means.data_set("near zero", rows, 0)[0] for rows in normal_means.SIZES]
    features, target = (item[:100] for item in linear_paper.data_set(SETTINGS[0], 0)[:2])
    linear = [AMLinearRegression(penalty, recipe="paper", random_state=0) for penalty in ("l1", "l2")]
    fits: list[Callable[[], Any]] = [
        *(partial(AMNormalMeans(recipe="paper", random_state=0).fit, values) for values in samples),
        *(partial(model.fit, features, target) for model in linear),
        partial(baselines.dirichlet_process, samples[-1][None], np.random.default_rng(0), 1000),
        partial(linear_paper.fit_baselines, *map(linear_paper.standardised, (features, target))),
    ]
    with timing_lock():
        return dict(zip(PUBLISHED, map(seconds, fits), strict=True))


def measured(store: Store) -> dict[str, float]:
    return store.get("seconds", measure)


def run(store: Store) -> str:
    found = measured(store)
    return table(["Fit", "Seconds", "The paper's"], [[name, found[name], theirs] for name, theirs in PUBLISHED.items()])
