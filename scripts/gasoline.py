"""Octane numbers and near-infrared spectra of 60 fuels (Kalivas 1997), from the R package `pls`."""

import os
from pathlib import Path

import pandas as pd

from automodel.arrays import Array


def read_gasoline() -> tuple[Array, Array]:
    path = Path(os.environ.get("AUTOMODEL_DATA", ".")) / "gasoline.csv"
    if not path.exists():
        raise SystemExit(f"{path} is missing. Write it from R's package pls, and point $AUTOMODEL_DATA at its folder.")
    table = pd.read_csv(path)
    return table.drop(columns="octane").to_numpy(), table["octane"].to_numpy()
