"""Run what is still missing of the paper's studies, and write their tables into the manual."""

import argparse
import warnings
from importlib import import_module

from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from scripts.store import DOCS, RESULTS, Store
from scripts.tables import fill_section

STUDIES = (
    "normal_means",
    "spread_means",
    "trees",
    "linear",
    "linear_paper",
    "linear_steps",
    "linear_speed",
    "times",
    "figures",
    "overview",
)
CELL_BY_CELL = ("normal_means", "trees", "linear_paper", "times")  # The manual has their means, in the overview.


def write_study(name: str) -> None:
    """Measure what is not stored of it, and fill in its section."""
    page = (RESULTS if name in CELL_BY_CELL else DOCS) / "studies.md"
    with threadpool_limits(1):
        fill_section(page, name, import_module(f"scripts.studies.{name}").run(Store(RESULTS / f"{name}.json")))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m scripts.studies", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=STUDIES)
    warnings.simplefilter("ignore", ConvergenceWarning)
    for name in parser.parse_args().only:
        write_study(name)
