"""Doubtful labels against cleanlab, coverage against split conformal, and growth with the rows.

It resumes from scripts/results/, and writes the tables of docs/your-data.md.
"""

import contextlib
import io
import json
import logging
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn import datasets
from sklearn.metrics import average_precision_score
from torch.utils.data import TensorDataset

from automodel import AMDataModule, Predictor
from automodel.cli.config import Job
from automodel.data.builtin import digits
from automodel.models.networks import fully_connected
from automodel.runs.build import load_data
from automodel.runs.run import run
from automodel.uncertainty import conformal
from scripts.bench.data import LOOKALIKES, confuse, images
from scripts.commands import compose_job
from scripts.gasoline import read_gasoline
from scripts.store import DOCS, RESULTS, ROOT, Store, timing_lock
from scripts.tables import fill_section, mean_and_error, table

LEVEL = 0.9
LABELLED = {
    "6,000 MNIST": (partial(images, "mnist", rows=6000), LOOKALIKES["mnist"]),
    "6,000 Fashion-MNIST": (partial(images, "fashion", rows=6000), LOOKALIKES["fashion"]),
    "Digits, as a table of 64 columns": (lambda seed: digits(), LOOKALIKES["mnist"]),
}


def ranking_quality(name: str, even: bool, seed: int) -> list[float]:
    from cleanlab.rank import get_label_quality_scores

    load, pairs = LABELLED[name]
    splits = load(seed)
    inputs, truth = splits.train.tensors
    given = (
        splits.add_label_noise(0.2, seed).train.tensors[1].numpy() if even else confuse(truth.numpy(), pairs, 0.3, seed)
    )
    model_fn = partial(fully_connected, splits.input_shape, 10)
    imputation = AMDataModule(TensorDataset(inputs, torch.tensor(given)), model_fn, seed=seed).imputation
    scores = [imputation.label_issues().sort_values("index")["score"]]
    scores += [
        -get_label_quality_scores(given, imputation.predictions, method=method)
        for method in ("self_confidence", "normalized_margin")
    ]
    return [float(average_precision_score(given != truth.numpy(), score)) for score in scores]


def tables() -> dict[str, tuple[pd.DataFrame, tuple[str, ...], int]]:
    """Each with the models to try and the number of splits."""
    diabetes, cancer = (load(as_frame=True).frame for load in (datasets.load_diabetes, datasets.load_breast_cancer))
    spectra, octane = read_gasoline()
    thirds = diabetes.assign(target=pd.qcut(diabetes["target"], 3, labels=["low", "middle", "high"]))
    return {
        "Diabetes": (diabetes, ("mlp", "linear", "tree"), 6),
        "Gasoline": (pd.DataFrame(spectra).add_prefix("x").assign(target=octane), ("linear",), 16),
        "Diabetes in three classes": (thirds, ("mlp", "tree"), 6),
        "Breast cancer": (cancer, ("mlp",), 3),
    }


def _finished_job(folder: Path, name: str, *overrides: str) -> Job:
    places = [f"data.path={folder}/table.csv", f"output_dir={folder}/{name}", f"imputation.cache_dir={folder}/cache"]
    job = compose_job(["experiment=table", "data.target=target", "data.test_share=0.3", *places, *overrides])
    with contextlib.redirect_stdout(io.StringIO()):
        run(job)
    return job


def coverage(frame: pd.DataFrame, model: str, seed: int) -> list[float]:
    """The coverage and size of our regions, then of split conformal's, which holds out a quarter of the rows."""
    with tempfile.TemporaryDirectory() as name:
        folder, options = Path(name), (f"model={model}", f"seed={seed}")
        frame.to_csv(folder / "table.csv", index=False)
        ours = Predictor(_finished_job(folder, "ours", *options).folder)
        job = _finished_job(folder, "split", *options, f"data.val_size={round(0.7 * len(frame) / 4)}")
        theirs, splits = Predictor(job.folder), load_data(job.config)
    assert splits.val is not None
    (inputs, targets), (held_inputs, held_targets) = ([t.numpy() for t in s.tensors] for s in (splits.test, splits.val))
    forecast = ours.forecast([torch.tensor(inputs)], LEVEL)
    values, held = (theirs.forecast([torch.tensor(rows)], LEVEL).values for rows in (inputs, held_inputs))

    threshold = conformal.threshold(np.sort(conformal.surprise(held, held_targets)), LEVEL)
    assert forecast.region is not None
    sizes = [np.diff(forecast.region).mean(), 2 * threshold]
    if splits.classes > 1:
        sizes = [forecast.region.sum(axis=1).mean(), (-values <= threshold).sum(axis=1).mean()]
    found = (
        forecast.covers(targets).mean(),
        sizes[0],
        (conformal.surprise(values, targets) <= threshold).mean(),
        sizes[1],
    )
    return list(map(float, found))


def growth(rows: int) -> list[float]:
    """The whole command, in a process of its own, on 20 numbers and a category."""
    features, target = datasets.make_friedman1(rows, n_features=20, noise=1, random_state=0)
    frame = pd.DataFrame(features.round(4)).add_prefix("x").assign(kind=np.resize(list("abc"), rows), target=target)
    with tempfile.TemporaryDirectory() as folder, timing_lock():
        frame.to_csv(f"{folder}/table.csv", index=False)
        places = [f"data.path={folder}/table.csv", f"output_dir={folder}/run", f"imputation.cache_dir={folder}/cache"]
        command = [sys.executable, str(ROOT / "train.py"), "experiment=table", "data.target=target", *places]
        start = time.perf_counter()
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        usage = os.wait4(process.pid, 0)[2]
        fitting = json.loads(Path(folder, "run", "metrics.json").read_text())["seconds"]
    return [time.perf_counter() - start, fitting, usage.ru_maxrss / 1024]


def main() -> None:
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    store, page = Store(RESULTS / "own_data.json"), DOCS / "your-data.md"

    def over_seeds(name: str, measure: Any, seeds: int) -> list[list[float]]:
        runs = [store.get(f"{name} {seed}", partial(measure, seed)) for seed in range(seeds)]
        return [mean_and_error(values) for values in zip(*runs, strict=True)]

    lines = [
        [name, noise, *over_seeds(f"{name} {noise}", partial(ranking_quality, name, noise == "even"), 3)]
        for name in LABELLED
        for noise in ("even", "by class")
    ]
    fill_section(
        page, "labels", table(["Data", "Noise", "Ours", "cleanlab, self-confidence", "cleanlab, margin"], lines)
    )
    lines = [
        [name, model, seeds, *over_seeds(f"{name} {model}", partial(coverage, frame, model), seeds)]
        for name, (frame, models, seeds) in tables().items()
        for model in models
    ]
    header = [
        "Data",
        "Model",
        "Splits",
        "Coverage",
        "Width or set size",
        "Split conformal's coverage",
        "Its width or size",
    ]
    fill_section(page, "coverage", table(header, lines))
    lines = [[f"{rows:,}", *store.get(f"growth {rows}", partial(growth, rows))] for rows in (10_000, 100_000)]
    fill_section(
        page, "growth", table(["Rows", "Seconds, file to report", "Of which fitting", "Peak MB, at most"], lines)
    )


if __name__ == "__main__":
    main()
