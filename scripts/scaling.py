"""How time and memory grow with the rows, and what more processes gain. See docs/scaling.md. It needs Linux."""

import argparse
import logging
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from typing import Any

import lightning.pytorch as L
import torch
from torch.utils.data import TensorDataset

from automodel import AMDataModule, AMModule
from automodel.models.networks import fully_connected, linear
from scripts.bench.data import images
from scripts.process import QUIET, prepare_process
from scripts.store import DOCS, RESULTS, Store, timing_lock
from scripts.tables import fill_section, table

NO_TRIALS: dict[str, Any] = {"multiples": None, "inputs": "observed", "regularizers": {"dropout": None}}
ONE_EPOCH: dict[str, Any] = {"imputer": {"epochs": 1}, **NO_TRIALS}  # So, four fits.
FEATURES = 100
SIZES = ((10_000, 10), (100_000, 10), (10_000, 100), (100_000, 100))  # rows and classes
REPEATS = 3


def _megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def growth(rows: int, classes: int) -> list[float]:
    """The whole method's processor seconds, and its peak memory over that of the process with the data in it."""
    prepare_process()
    torch.manual_seed(0)
    inputs = torch.randn(rows, FEATURES)
    labels = torch.cat([part.argmax(dim=1) for part in map(torch.nn.Linear(FEATURES, classes), inputs.split(1000))])
    model_fn = partial(fully_connected, [FEATURES], classes, 128)

    def fit(count: int) -> None:
        data = AMDataModule(TensorDataset(inputs[:count], labels[:count]), model_fn, **ONE_EPOCH)
        L.Trainer(accelerator="cpu", max_epochs=3, **QUIET).fit(AMModule(model_fn()), datamodule=data)

    fit(200)  # Loads the libraries.
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    start, before = time.process_time(), _megabytes("VmRSS")
    fit(rows)
    return [time.process_time() - start, _megabytes("VmHWM") - before]


def in_new_process(measure: Callable[..., Any], *arguments: Any) -> Any:
    with timing_lock(), ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


def sharing() -> dict[str, list[float]]:
    """The three ways take turns. Each gives a real imputation's seconds, and a fit's when there is nothing to learn."""
    from distributed import LocalCluster

    prepare_process()
    mnist = images("mnist", 0)
    real = partial(AMDataModule, mnist.train, partial(fully_connected, mnist.input_shape, 10), **ONE_EPOCH)
    # A step or so of a linear model: what is left is sending the rows, setting up, and predicting.
    no_work: dict[str, Any] = {"ratios": [0.002], "future": "imputed", **ONE_EPOCH}  # That future needs no posterior.
    idle = partial(AMDataModule, mnist.train, partial(linear, mnist.input_shape, 10), **no_work)

    def seconds(data: AMDataModule) -> float:
        data.targets()  # Reads and hashes the rows, which is the same for all.
        start = time.perf_counter()
        data.setup("fit")
        return time.perf_counter() - start

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
    with timing_lock(), LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        ways: dict[str, dict[str, Any]] = {
            "One process": {},
            "`n_jobs=2`": {"n_jobs": 2},
            "Two Dask workers": {"scheduler": cluster.scheduler_address},
        }
        first = {way: seconds(idle(**options)) for way, options in ways.items()}
        turns = [
            {way: (seconds(real(**options)), seconds(idle(**options)) / 4) for way, options in ways.items()}
            for _ in range(REPEATS)
        ]
    results = {}
    for way in ways:
        gains = [turn["One process"][0] / turn[way][0] for turn in turns]
        whole, empty = (median(turn[way][part] for turn in turns) for part in (0, 1))
        results[way] = [whole, median(gains), min(gains), max(gains), empty, first[way]]
    return results


def main() -> None:
    argparse.ArgumentParser(prog="python -m scripts.scaling", description=__doc__).parse_args()
    store, page = Store(RESULTS / "scaling.json"), DOCS / "scaling.md"
    lines = [
        [f"{rows:,}", classes, *store.get(f"growth {rows} {classes}", partial(in_new_process, growth, rows, classes))]
        for rows, classes in SIZES
    ]
    fill_section(page, "growth", table(["Rows", "Classes", "Seconds", "Peak MB beyond the data"], lines))
    lines = [
        [way, whole, f"{gain:.2f} ({least:.2f} to {most:.2f})", empty, first]
        for way, (whole, gain, least, most, empty, first) in store.get("sharing", sharing).items()
    ]
    header = ["", "Seconds", "Speed-up", "Seconds for each idle fit", "The first four idle fits, with start-up"]
    fill_section(page, "sharing", table(header, lines))


if __name__ == "__main__":
    main()
