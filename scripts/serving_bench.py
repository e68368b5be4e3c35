"""Time to predict one row, beside the model's forward pass, and time for predict.py to start."""

import os
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from automodel import Predictor
from scripts.process import prepare_process
from scripts.store import DOCS, RESULTS, ROOT, Store, timing_lock
from scripts.tables import fill_section, table

STORE = Store(RESULTS / "serving.json")
WIDTHS, ROWS = (10, 1000), 500
ROUNDS, CALLS = 7, 50


def made_up(columns: int) -> pd.DataFrame:
    """A fifth of the columns are categories. Three columns decide the target."""
    rng = np.random.default_rng(0)
    numbers = {f"x{place}": rng.normal(size=ROWS).round(4) for place in range(columns * 4 // 5)}
    words = {f"c{place}": rng.choice(["north", "south", "east"], ROWS) for place in range(columns // 5)}
    target = np.sin(2 * numbers["x0"]) + numbers["x1"] * (words["c0"] == "east") + rng.normal(0, 0.3, ROWS)
    return pd.DataFrame(numbers | words | {"y": target})


def python_seconds(*arguments: object) -> float:
    """The processor time of a new Python."""
    command = [sys.executable, *map(str, arguments)]
    process = subprocess.Popen(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"The command failed: {command}")
    return usage.ru_utime + usage.ru_stime


def call_seconds(work: Callable[[], Any]) -> float:
    work()
    return timeit.timeit(work, timer=time.process_time, number=CALLS) / CALLS


def timers(folder: Path, columns: int) -> dict[str, Callable[[], float]]:
    """Train the default model for tables, and return what times each use of it."""
    frame, path, run = made_up(columns), folder / f"{columns}.csv", folder / f"run{columns}"
    frame.to_csv(path, index=False)
    python_seconds(ROOT / "train.py", "experiment=table", f"data.path={path}", "data.target=y", f"output_dir={run}")
    frame.drop(columns="y").head(10).to_csv(path, index=False)
    predictor, row = Predictor(run), pd.read_csv(path).head(1)
    works = {
        "forward": partial(torch.no_grad()(predictor.module()[-1].model), predictor.encode(row)),
        "dict": partial(predictor.predict, row.to_dict("records")[0]),
        "DataFrame": partial(predictor.predict, row),
    }
    found = {f"{name} {columns}": partial(call_seconds, work) for name, work in works.items()}
    if columns == WIDTHS[0]:
        command = ROOT / "predict.py", f"run={run}", f"input={path}", f"output={folder / 'out.csv'}"
        found["command"] = partial(python_seconds, *command)
        found["import"] = partial(python_seconds, "-c", "import torch, pandas")
    return found


def measure() -> dict[str, list[float]]:
    """The timers take turns, so that a busy spell of the machine falls on all."""
    with tempfile.TemporaryDirectory() as folder:
        every = {name: timer for columns in WIDTHS for name, timer in timers(Path(folder), columns).items()}
        with timing_lock():
            rounds = [{name: timer() for name, timer in every.items()} for _ in range(ROUNDS)]
    return {name: [one[name] for one in rounds] for name in every}


def report(seconds: dict[str, list[float]]) -> str:
    def line(title: str, name: str, beside: str, base: str) -> list[Any]:
        ratios = np.divide(seconds[name], seconds[base])
        spread = f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
        return [title, 1000 * float(np.median(seconds[name])), beside, spread]

    lines = []
    for kind in ("dict", "DataFrame"):
        lines.append(line(f"One row of 10 columns, as a {kind}", f"{kind} 10", "the bare forward pass", "forward 10"))
        lines.append(line("The same with 1,000 columns", f"{kind} 1000", "10 columns", f"{kind} 10"))
    lines.append(line("The bare forward pass for 1,000 columns", "forward 1000", "10 columns", "forward 10"))
    lines.append(line("`predict.py` on ten rows", "command", '`python -c "import torch, pandas"`', "import"))
    return table(["", "Milliseconds", "Compared with", "Ratio"], lines)


if __name__ == "__main__":
    prepare_process()
    print(text := report(STORE.get("seconds", measure)))
    fill_section(DOCS / "serving.md", "speed", text)
