"""Section 5.1: the mean squared error, against the methods of Tables 1, S.2, S.3, S.4 and S.11."""

import resource
import time
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from automodel import AMNormalMeans
from automodel.arrays import Array
from scripts.store import Store, timing_lock
from scripts.studies import baselines
from scripts.studies.linear import coverage
from scripts.studies.published import NORMAL_MEANS, beside
from scripts.tables import mean_and_error, table

SIZES = (10, 20, 50)
CELLS = list(product(("near zero", "two groups", "sparse", "narrow uniform", "two uniforms"), SIZES))
TABLES = {
    "**Tables 1 and S.4.**": (
        "AM",
        "James–Stein",
        "Multiple shrinkage",
        "Dirichlet process",
        "g-modeling",
        "Raw values",
    ),
    "**Tables S.2, S.3 and S.11.**": ("Shrinkage to a grid", "g-modeling, 0.05", "g-modeling, 0.01", "No penalty"),
    "**Beyond the paper.**": ("Dirichlet process, averaged", "Positive part", "Maximum likelihood", "Coverage"),
}
SLOWER_SHARE = 5  # The variant without a penalty runs on one data set in this many.


def simulate(setting: str, rows: int, rng: np.random.Generator) -> tuple[Array, Array]:
    halves = np.where(np.arange(rows) < rows / 2, -2.0, 2.0)
    means = {
        "near zero": rng.normal(0, 0.1, rows),
        "two groups": rng.normal(halves, 0.1),
        "sparse": np.where(rng.random(rows) < 0.9, 0, rng.normal(-3, 1, rows)),
        "narrow uniform": rng.uniform(-3.1, -2.9, rows),
        "two uniforms": halves + rng.uniform(-0.1, 0.1, rows),
    }[setting]
    return rng.normal(means), means


def data_set(setting: str, rows: int, seed: int) -> tuple[Array, Array]:
    return simulate(setting, rows, np.random.default_rng([seed, rows, len(setting)]))


def errors(setting: str, rows: int, repeats: int) -> dict[str, Any]:
    found: dict[str, list[float]] = {"AM": [], "No penalty": [], "Coverage": []}
    for seed in range(repeats):
        values, means = data_set(setting, rows, seed)
        fits = {"AM": AMNormalMeans(random_state=seed).fit(values)}
        if seed % SLOWER_SHARE == 0:
            fits["No penalty"] = AMNormalMeans(None, random_state=seed).fit(values)
        for name, fit in fits.items():
            found[name].append(np.mean((fit.posterior_mean(values) - means) ** 2))
        found["Coverage"].append(coverage(fits["AM"].posterior_interval(values), means))
    return {name: mean_and_error(values) for name, values in found.items()}


def baseline_errors(setting: str, rows: int, repeats: int) -> dict[str, Any]:
    """On the same data sets."""
    data_sets, rng = np.array([data_set(setting, rows, seed) for seed in range(repeats)]), np.random.default_rng(0)
    chains = baselines.dirichlet_process(data_sets[:, 0], rng)
    found: dict[str, list[float]] = {}
    for (values, means), centres, sizes, averaged in zip(data_sets, *chains, strict=True):
        clusters, grid = (centres[sizes > 0], sizes[sizes > 0]), np.linspace(values.min(), values.max(), 100)
        estimates = {
            "Raw values": values,
            "James–Stein": baselines.james_stein(values),
            "Positive part": baselines.james_stein(values, positive_part=True),
            "Multiple shrinkage": baselines.shrink_to_clusters(values, *clusters, rng),
            "Shrinkage to a grid": baselines.multiple_shrinkage(values, grid[:, None]),
            "Dirichlet process": baselines.memberships(values, *clusters) @ clusters[0],
            "Dirichlet process, averaged": averaged,
            "g-modeling": baselines.g_modeling(values),
            "g-modeling, 0.05": baselines.g_modeling(values, 0.05),
            "g-modeling, 0.01": baselines.g_modeling(values, 0.01),
            "Maximum likelihood": baselines.maximum_likelihood(values),
        }
        for name, estimate in estimates.items():
            found.setdefault(name, []).append(np.mean((estimate - means) ** 2))
    return {name: mean_and_error(values) for name, values in found.items()}


def cost(rows: int, varied: bool) -> dict[str, float]:
    rng = np.random.default_rng(0)
    sigma = rng.uniform(0.5, 2, rows) if varied else np.ones(rows)
    values = rng.normal(simulate("sparse", rows, rng)[1], sigma)
    with timing_lock():
        start = time.perf_counter()
        AMNormalMeans(random_state=0).fit(values, sigma).posterior_mean(values, sigma)
        seconds = time.perf_counter() - start
    return {"seconds": seconds, "peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}


def measured(store: Store, repeats: int = 200) -> list[dict[str, Any]]:
    return [
        store.get(f"{setting} {rows}", partial(errors, setting, rows, repeats))
        | store.get(f"baselines {setting} {rows}", partial(baseline_errors, setting, rows, repeats))
        for setting, rows in CELLS
    ]


def run(store: Store) -> str:
    found, parts = measured(store), []
    for title, names in TABLES.items():
        lines = [
            [*CELLS[place], *(beside(one[name], NORMAL_MEANS.get(name, ()), place) for name in names)]
            for place, one in enumerate(found)
        ]
        parts += [title, table(["Means", "n", *names], lines)]
    costs = [
        [
            f"{rows:,}",
            "differs by row" if varied else "1",
            *store.get(f"cost {rows} {varied}", partial(cost, rows, varied)).values(),
        ]
        for rows, varied in ((50, False), (100_000, False), (100_000, True))
    ]
    return "\n\n".join([*parts, table(["n", "σ", "Seconds", "Peak MB of the process"], costs)])
