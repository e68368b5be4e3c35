"""Each part of the fast recipe, taken away, on the quick benchmark's validation rows. See docs/benchmarks.md."""

import argparse
from functools import partial
from typing import Any

from scripts.bench import quick
from scripts.bench.tasks import TASKS
from scripts.store import DOCS, RESULTS, ROOT, Store
from scripts.tables import cell, fill_section, table

NAMES = ("mnist6k_30", "mnist6k_pairs", "flipped", "music")
VARIANTS: dict[str, dict[str, Any]] = {
    "The defaults": {},
    "No penalty": {"multiples": [0]},
    "The weights learn from the given labels alone": {"future_weight": 0},
    "The penalty unchecked, with an unpaired future": {"multiples": None},
}


def scores(store: Store, title: str, name: str) -> str:
    """The error, and in brackets the log loss."""
    # Apart, since the others would reuse an imputation that was made without trials.
    cache = "unchecked" if VARIANTS[title].get("multiples", ()) is None else "checked"
    options = {"cache_dir": ROOT / "runs" / "imputation" / cache, **VARIANTS[title]}
    found = store.get(f"{name} {title}", partial(quick.measure, name, data_options=options))
    return f"{cell(found['error'])} ({found['loss']:.2f})"


def main() -> None:
    argparse.ArgumentParser(prog="python -m scripts.ablations", description=__doc__).parse_args()
    store = Store(RESULTS / "ablations.json")
    lines = [[title, *(scores(store, title, name) for name in NAMES)] for title in VARIANTS]
    fill_section(DOCS / "benchmarks.md", "ablations", table(["", *(TASKS[name].title for name in NAMES)], lines))


if __name__ == "__main__":
    main()
