"""Time to fit and to predict beside CatBoost, and how time, memory and the run folder grow with the rows."""

import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.datasets import make_friedman1

from automodel import Predictor
from scripts.real_tables import read_table
from scripts.store import RESULTS, ROOT, Store, timing_lock
from scripts.table_bench.accuracy import ours
from scripts.table_bench.peers import PEERS, with_categories

SPEED_RESULTS = Store(RESULTS / "tables" / "speed.json")
TIMED = ("vehicle", "concrete", "segment", "phoneme", "california")  # every third table, by training rows
SIZES = (10_000, 100_000)
PREDICTED_ROWS = 100_000
MODELS = {"ours": ours, "CatBoost": PEERS["CatBoost"]}


def _seconds(work: Any) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def time_table(name: str) -> dict[str, dict[str, float]]:
    """Each model's processor seconds to fit the first split, and to predict 100,000 rows drawn from the table."""
    table = read_table(name)
    features, training = with_categories(table.features), table.split(0)[0]
    many = features.sample(PREDICTED_ROWS, replace=True, random_state=0)
    found = {}
    with timing_lock():
        for label, make in MODELS.items():
            model = make(table.task, features, 0)
            fit = _seconds(partial(model.fit, features.iloc[training], table.target[training]))
            found[label] = {"fit": fit, "predict": min(_seconds(partial(model.predict, many)) for _ in range(2))}
    return found


def _friedman(rows: int, seed: int) -> pd.DataFrame:
    features, target = make_friedman1(rows, 20, noise=1.0, random_state=seed)
    return pd.DataFrame(features.round(5)).add_prefix("x").assign(target=target)


def measure_command(rows: int) -> dict[str, float]:
    """The whole training command on Friedman's first problem with 20 columns, and prediction from its run folder."""
    with tempfile.TemporaryDirectory() as folder, timing_lock():
        train, test, run = (Path(folder) / name for name in ("train.csv", "test.csv", "run"))
        _friedman(rows, 0).to_csv(train, index=False)
        _friedman(5000, 1).to_csv(test, index=False)
        arguments = [f"data.path={train}", f"data.test_path={test}", "data.target=target", f"output_dir={run}"]
        command = [sys.executable, str(ROOT / "train.py"), "experiment=table", "trainer.accelerator=cpu", *arguments]
        process = subprocess.Popen(command, env=os.environ | {"OMP_NUM_THREADS": "1"})
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"The command failed: {command}")
        metrics, many = json.loads((run / "metrics.json").read_text()), _friedman(PREDICTED_ROWS, 2)
        predictor, inputs = Predictor(run), many.iloc[:, :-1]
        return {
            "seconds": usage.ru_utime + usage.ru_stime,
            "megabytes": usage.ru_maxrss / 1024,
            "folder_megabytes": sum(path.stat().st_size for path in run.rglob("*")) / 2**20,
            "rmse": metrics["test_rmse"],
            "predict": min(_seconds(partial(predictor.predict, inputs)) for _ in range(2)),
        }


def measure_speed() -> None:
    """Measure whatever is not stored yet."""
    # So that no timed fit pays for an import.
    features = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=["a", "b"])
    if any(name not in SPEED_RESULTS.read() for name in TIMED):
        for make in MODELS.values():
            make("regression", features, 0).fit(features, features["a"].to_numpy())
    for name in TIMED:
        SPEED_RESULTS.get(name, partial(time_table, name))
    for rows in SIZES:
        SPEED_RESULTS.get(f"{rows} rows", partial(measure_command, rows))
