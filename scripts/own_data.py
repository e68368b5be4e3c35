"""How the time to read a table grows with its rows. It resumes from scripts/results/, and writes into the docs."""

import gzip
import logging
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from automodel.data.tables.load import load_table
from scripts.store import DOCS, RESULTS, Store, timing_lock
from scripts.tables import fill_section

SIZES = (5_000, 50_000)


def untidy(frame: pd.DataFrame) -> str:
    """With units, an accountant's minus, decimal commas and a row of totals."""
    written = frame.assign(
        x0=frame["x0"].map("{} kg".format), x1=[f"({-value} €)" if value < 0 else f"{value} €" for value in frame["x1"]]
    )
    return written.to_csv(index=False, sep=";").replace(".", ",") + f"Total{';' * 8}{frame['target'].sum():.0f}\n"


WRITERS: dict[str, Callable[[pd.DataFrame, Path], object]] = {
    "CSV": lambda frame, path: frame.to_csv(path, index=False),
    "CSV with units, decimal commas and a total": lambda frame, path: path.write_text(untidy(frame), encoding="utf-8"),
    "CSV, gzipped": lambda frame, path: path.write_bytes(gzip.compress(frame.to_csv(index=False).encode(), 1)),
    "Aligned text": lambda frame, path: path.write_text(frame.to_string(index=False)),
    "JSON lines": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "Excel": lambda frame, path: frame.to_excel(path, index=False),
    "Parquet": lambda frame, path: frame.to_parquet(path),
}


def sample(rows: int) -> pd.DataFrame:
    """An identifier, five numbers, a category, a date and the target."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, 5)).round(4)).add_prefix("x")
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 1500, rows), "D")
    frame.insert(0, "id", [f"A{number}" for number in range(rows)])
    target = (frame["x0"] + rng.normal(size=rows)).round(3)
    return frame.assign(kind=rng.choice(list("abc"), rows), day=days.astype(str), target=target)


def reading_seconds(form: str) -> list[float]:
    """Processor time from the file to checked and encoded rows, at each size, after a first call to warm up."""
    seconds = []
    with tempfile.TemporaryDirectory() as folder, timing_lock():
        for rows in (100, *SIZES):
            WRITERS[form](sample(rows), path := Path(folder, "table.xlsx" if form == "Excel" else "table"))
            start = time.process_time()
            load_table(str(path), "target")
            seconds.append(time.process_time() - start)
    return seconds[1:]


def main() -> None:
    """Measure what is not stored yet, and write the figures."""
    store = Store(RESULTS / "own_data.json")
    seconds = {form: store.get(f"reading {form}", partial(reading_seconds, form)) for form in WRITERS}
    few, many = np.transpose(list(seconds.values()))
    fill_section(
        DOCS / "reading.md",
        "growth",
        f"A CSV file of {SIZES[1]:,} rows and nine columns takes {seconds['CSV'][1]:.1f} s, and the slowest of "
        f"{len(WRITERS)} kinds of file takes {many.max():.1f} s.\n"
        f"That is {min(many / few):.0f} to {max(many / few):.0f} times as long as for {SIZES[0]:,} rows.",
    )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main()
