"""How often the warning about unlike rows is given for rows that are like the training rows."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

from scripts.real_tables import NAMES, read_table
from scripts.store import RESULTS, Store
from scripts.table_bench.accuracy import ours

SHIFT_RESULTS = Store(RESULTS / "tables" / "shift.json")
BATCH = 100


def measure_alarms(name: str) -> dict[str, int]:
    """One fit to the first split. The shifted rows are the held-out ones, with each number a standard deviation up."""
    table = read_table(name)
    known, *others = table.split(0)
    model = ours(table.task, None, 0).fit(table.features.iloc[known], table.target[known])

    def warns(rows: pd.DataFrame) -> int:
        with warnings.catch_warnings(record=True, action="always") as caught:
            model.predict(rows)
        return int(any("rows are unlike the training rows" in str(one.message) for one in caught))

    new = table.features.iloc[np.concatenate(others)]
    numbers = new.select_dtypes("number")
    batches = [warns(new.iloc[end - BATCH : end]) for end in range(BATCH, len(new) + 1, BATCH)]
    return {
        "held_out": warns(new),
        "batches": len(batches),
        "in_batches": sum(batches),
        "training": warns(table.features.iloc[known]),
        "shifted": warns(new.assign(**(numbers + numbers.std()))),
    }


def measure_shift() -> None:
    """Measure whatever is not stored yet."""
    for name in NAMES:
        SHIFT_RESULTS.get(name, partial(measure_alarms, name))
