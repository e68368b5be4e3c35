"""How a run on a table grows with the rows. It resumes from scripts/results/, and writes into docs/your-data.md."""

import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import datasets

from scripts.store import DOCS, RESULTS, ROOT, Store, timing_lock
from scripts.tables import fill_section, table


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
    store, page = Store(RESULTS / "own_data.json"), DOCS / "your-data.md"
    lines = [[f"{rows:,}", *store.get(f"growth {rows}", partial(growth, rows))] for rows in (10_000, 100_000)]
    fill_section(
        page, "growth", table(["Rows", "Seconds, file to report", "Of which fitting", "Peak MB, at most"], lines)
    )


if __name__ == "__main__":
    main()
