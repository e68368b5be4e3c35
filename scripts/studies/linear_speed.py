"""The linear fit's time over LassoCV's, and its memory, at several shapes."""

import time
import tracemalloc
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.linear_model import LassoCV

from automodel import AMLinearRegression
from automodel.arrays import Array
from scripts.store import Store, timing_lock
from scripts.tables import mean_and_error, table

# Rows, columns, and the correlation between any two columns.
SHAPES = [
    (1000, 100, 0), (1000, 100, 0.5), (10_000, 100, 0), (10_000, 100, 0.5), (100_000, 100, 0),
    (100, 500, 0), (100, 500, 0.5), (200, 20_000, 0),
]  # fmt: skip
REPEATS = 3


def _seconds(model: Any, features: Any, target: Array) -> float:
    start = time.process_time()
    model.fit(features, target)
    return time.process_time() - start


def _peak_bytes(features: Any, target: Array) -> int:
    """What a fit allocates at its peak, beside the data."""
    tracemalloc.start()
    AMLinearRegression(random_state=0).fit(features, target)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def dense(rows: int, columns: int, correlation: float) -> list[Any]:
    """Our seconds, those over LassoCV's, and our peak memory over the data's, which counts in it."""
    seconds = []
    for seed in range(REPEATS):
        rng = np.random.default_rng(seed)
        shared = np.sqrt(correlation / (1 - correlation)) * rng.normal(size=(rows, 1))
        features = rng.normal(size=(rows, columns)) + shared
        target = features[:, :10] @ rng.normal(size=10) + rng.normal(size=rows)
        with timing_lock():
            seconds.append(
                [_seconds(model, features, target) for model in (AMLinearRegression(random_state=0), LassoCV())]
            )
    ours, theirs = np.transpose(seconds)
    return [float(ours.mean()), mean_and_error(ours / theirs), 1 + _peak_bytes(features, target) / features.nbytes]


def large_sparse() -> list[float]:
    """The seconds and peak megabytes for 20 words in each of 20,000 texts, from 500,000 by Zipf's law."""
    rng = np.random.default_rng(0)
    cells = np.repeat(np.arange(20_000), 20), np.minimum(rng.zipf(1.2, size=400_000), 500_000) - 1
    features = sparse.csr_array((np.ones(400_000), cells), shape=(20_000, 500_000))
    target = features[:, :5].sum(axis=1) + 0.1 * rng.normal(size=20_000)
    with timing_lock():
        seconds = _seconds(AMLinearRegression(random_state=0), features, target)
    return [seconds, _peak_bytes(features, target) / 1e6]


def run(store: Store) -> str:
    """The table, and a line on sparse input."""
    lines = [
        [
            f"{rows:,} × {columns:,}",
            str(correlation),
            *store.get(f"{rows} {columns} {correlation}", partial(dense, rows, columns, correlation)),
        ]
        for rows, columns, correlation in SHAPES
    ]
    header = ["Shape", "Correlation", "Seconds", "Over LassoCV's", "Peak memory over the data's"]
    sparse_line = "A sparse 20,000 × 500,000 with 20 entries a row takes {:.0f} s, and allocates {:.0f} MB at its peak."
    return f"{table(header, lines)}\n\n{sparse_line.format(*store.get('sparse', large_sparse))}"
