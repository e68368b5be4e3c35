"""Section 5.1: mean squared error against James–Stein and the nonparametric maximum-likelihood mixture."""

import resource
import time
from functools import partial
from typing import Any

import numpy as np

from automodel import AMNormalMeans
from automodel.arrays import Array
from scripts.store import Store, timing_lock
from scripts.tables import mean_and_error, table

SIZES = (10, 20, 50)
# The paper's AM row, and its row without a penalty.
PAPER = {
    "near zero": ((0.196, 0.116, 0.059), (0.257, 0.141, 0.070)),
    "two groups": ((0.646, 0.497, 0.365), (0.727, 0.540, 0.391)),
    "sparse": ((0.437, 0.400, 0.324), (0.500, 0.410, 0.329)),
    "narrow uniform": ((0.187, 0.109, 0.047), None),
    "two uniforms": ((0.643, 0.498, 0.360), None),
}
SLOWER_SHARE = 5  # The other variants run on one data set in this many.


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


def james_stein(values: Array) -> Array:
    offsets = values - values.mean()
    return values.mean() + max(0, 1 - (len(values) - 3) / (offsets @ offsets)) * offsets


def maximum_likelihood(values: Array) -> Array:
    """Kiefer and Wolfowitz's estimate, by EM on a fine grid."""
    grid = np.linspace(values.min(), values.max(), 100)
    density, weights = np.exp(-((values[:, None] - grid) ** 2) / 2), np.full(100, 0.01)
    for _ in range(500):
        weights = weights * ((1 / (density @ weights)) @ density) / len(values)
    return density @ (weights * grid) / (density @ weights)


def errors(setting: str, rows: int, repeats: int) -> dict[str, Any]:
    found: dict[str, list[float]] = {}
    for seed in range(repeats):
        values, means = simulate(setting, rows, np.random.default_rng([seed, rows, len(setting)]))
        fit = AMNormalMeans(random_state=seed).fit(values)
        estimates = {"AM": fit.posterior_mean(values), "James–Stein": james_stein(values)}
        estimates["Maximum likelihood"] = maximum_likelihood(values)
        if seed % SLOWER_SHARE == 0:
            estimates["No penalty"] = AMNormalMeans(None, random_state=seed).fit(values).posterior_mean(values)
        for name, estimate in estimates.items():
            found.setdefault(name, []).append(np.mean((estimate - means) ** 2))
        lower, upper = fit.posterior_interval(values).T
        found.setdefault("coverage", []).append(np.mean((lower <= means) & (means <= upper)))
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


def run(store: Store, repeats: int = 200) -> str:
    lines = []
    for setting, (paper, unpenalised) in PAPER.items():
        for place, rows in enumerate(SIZES):
            found = store.get(f"{setting} {rows}", partial(errors, setting, rows, repeats))
            theirs = "" if unpenalised is None else unpenalised[place]
            ours = [found[name] for name in ("James–Stein", "Maximum likelihood")]
            lines.append([setting, rows, found["AM"], paper[place], found["No penalty"], theirs, *ours])
            lines[-1].append(found["coverage"][0])
    header = ["Means", "n", "AM", "Paper's AM", "No penalty", "Paper's", "James–Stein", "Max. likelihood", "Coverage"]
    costs = [
        [
            f"{rows:,}",
            "differs by row" if varied else "1",
            *store.get(f"cost {rows} {varied}", partial(cost, rows, varied)).values(),
        ]
        for rows, varied in ((50, False), (100_000, False), (100_000, True))
    ]
    return f"{table(header, lines)}\n\n{table(['n', 'σ', 'Seconds', 'Peak MB of the process'], costs)}"
