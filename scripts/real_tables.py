"""Fifteen public tables for benchmarks, read from `$AUTOMODEL_DATA/tables`. Its `index.csv` credits each one.

Two wide ones come from `more-tables`: `madelon` (Guyon, 2003) and `isolet` (Cole and Fanty, 1991).
"""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from automodel.arrays import Array

# Defaults are chosen on the first ten. The other five are for final measurements alone.
TUNING = (
    "concrete", "kin8nm", "airfoil", "wine-red", "california",
    "credit-g", "phoneme", "bank-marketing", "vehicle", "music",
)  # fmt: skip
UNTOUCHED = ("energy", "abalone", "spambase", "adult", "segment")
NAMES = TUNING + UNTOUCHED
WIDE = ("madelon", "isolet")
MOST_TRAINING_ROWS = 3000


@dataclass(frozen=True)
class RealTable:
    """One table. `target` is what a model learns from and `truth` what it is scored on.

    The two differ only for `music`, whose target is a crowd's vote. It alone has a `published_split`, which is
    "train" or "test" for each row.
    """

    name: str
    task: str
    features: pd.DataFrame
    target: Array
    truth: Array
    published_split: Array | None

    def split(self, seed: int) -> tuple[Array, Array, Array]:
        """Training, validation and test rows: 70% (at most 3,000), and a third and two thirds of the rest."""
        order = np.random.default_rng(seed).permutation(len(self.target))
        training = min(MOST_TRAINING_ROWS, int(0.7 * len(order)))
        validation = training + (len(order) - training) // 3
        return order[:training], order[training:validation], order[validation:]

    def error(self, rows: Array, predictions: Array) -> float:
        """The share of wrong classes on these rows, or the root mean squared error."""
        if self.task == "classification":
            return float(np.mean(np.ravel(predictions) != self.truth[rows]))
        return float(np.sqrt(np.mean((np.ravel(predictions) - self.truth[rows]) ** 2)))


def table_path(name: str) -> Path:
    """Where a table's file is."""
    folder = "tables" if name in NAMES else "more-tables"
    path = Path(os.environ.get("AUTOMODEL_DATA", ".")) / folder / f"{name}.csv.gz"
    if not path.exists():
        raise SystemExit(f"{path} is missing. Point $AUTOMODEL_DATA at the folder above {path.parent.name}/.")
    return path


def read_table(name: str) -> RealTable:
    """One of `NAMES` or `WIDE`. Text columns stay text."""
    path = table_path(name)
    frame = pd.read_csv(path)
    if name in WIDE:
        task, frame = "classification", frame.rename(columns={"y": "target"})
    else:
        task = pd.read_csv(path.with_name("index.csv"), index_col="name").loc[name, "task"]
    kind = float if task == "regression" else str
    target = frame.pop("target").to_numpy(dtype=kind)
    truth = frame.pop("true_target").to_numpy(dtype=kind) if "true_target" in frame else target
    published_split = frame.pop("split").to_numpy(dtype=str) if "split" in frame else None
    return RealTable(name, task, frame, target, truth, published_split)
