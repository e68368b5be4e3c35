"""Measure what is still missing of the doubtful labels, sets and intervals, and write docs/uncertainty.md's tables."""

import argparse
import logging
import tempfile
import warnings
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

from scripts.store import DOCS, RESULTS, Store
from scripts.tables import fill_section
from scripts.uncertainty import classes, intervals, own_module

SECTIONS = {
    "intervals": intervals.intervals_table,
    "sets": classes.sets_table,
    "own-module": own_module.own_module_table,
    "flagged": classes.flagged_table,
    "many": classes.many_errors_table,
    "few": classes.few_errors_table,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m scripts.uncertainty", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--cache", type=Path, help="a folder that keeps the fitted models between runs")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as temporary, threadpool_limits(1):
        for name in arguments.only:
            content = SECTIONS[name](Store(RESULTS / "uncertainty.json"), arguments.cache or Path(temporary))
            fill_section(DOCS / "uncertainty.md", name, content)
