"""Run what is still missing of the paper's studies, and write their tables into docs/studies.md."""

import argparse
import warnings
from importlib import import_module

from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from scripts.store import DOCS, RESULTS, Store
from scripts.tables import fill_section

STUDIES = ("normal_means", "trees", "linear", "linear_speed")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m scripts.studies", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=STUDIES)
    warnings.simplefilter("ignore", ConvergenceWarning)
    for name in parser.parse_args().only:
        study = import_module(f"scripts.studies.{name}")
        with threadpool_limits(1):
            fill_section(DOCS / "studies.md", name, study.run(Store(RESULTS / f"{name}.json")))
