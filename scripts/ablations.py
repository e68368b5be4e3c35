"""Each regulariser, taken away, on the quick benchmark's validation rows. See docs/benchmarks.md."""

import argparse
from functools import partial
from typing import Any

from scripts.bench import quick
from scripts.bench.tasks import TASKS
from scripts.store import DOCS, RESULTS, ROOT, Store
from scripts.tables import cell, fill_section, table

NAMES = ("mnist6k_30", "flipped", "bank-marketing", "wine-red", "concrete")
VARIANTS: dict[str, dict[str, Any]] = {
    "The defaults": {},
    "No learned penalty": {"multiples": [0]},
    "No dropout": {"regularizers": {"dropout": None}},
    "No soft targets": {"future_weight": 0},
    "No augmentation": {"inputs": "observed"},
    "No augmentation, and no learned penalty": {"inputs": "observed", "multiples": [0]},
    "No augmentation, and no dropout": {"inputs": "observed", "regularizers": {"dropout": None}},
}


def scores(store: Store, title: str, name: str) -> str:
    """The error, and in brackets the loss."""
    task = TASKS[name]
    if ("augmentation" in title and not task.images) or ("soft targets" in title and not task.wrong_labels):
        return ""
    options = {"cache_dir": ROOT / "runs" / "imputation", **VARIANTS[title]}  # The variants share many trials.
    found = store.get(f"{name} {title}", partial(quick.measure, name, data_options=options))
    return f"{cell(found['error'])} ({cell(found['loss'])})"


def main() -> None:
    argparse.ArgumentParser(prog="python -m scripts.ablations", description=__doc__).parse_args()
    store = Store(RESULTS / "ablations.json")
    lines = [[title, *(scores(store, title, name) for name in NAMES)] for title in VARIANTS]
    fill_section(DOCS / "benchmarks.md", "ablations", table(["", *(TASKS[name].title for name in NAMES)], lines))


if __name__ == "__main__":
    main()
