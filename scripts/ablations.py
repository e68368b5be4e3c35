"""Each part of the fast recipe, taken away or changed, on validation rows. See docs/benchmarks.md."""

import argparse
from functools import partial
from typing import Any

import numpy as np

from scripts.bench.fit import fit
from scripts.bench.tasks import TASKS
from scripts.store import DOCS, RESULTS, ROOT, Store
from scripts.tables import fill_section, table

NAMES, SEEDS = ("diabetes", "friedman1", "mnist6k", "mnist6k_30", "mnist6k_pairs"), (100, 101, 102)
# The method, then changes to the imputation and to the λ step.
VARIANTS: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "The defaults": ("am", {}, {}),
    "No imputation": ("callback", {}, {}),
    "The imputers' future, not the posterior": ("am", {"future": "imputed"}, {}),
    "One round": ("am", {"rounds": 1}, {}),
    "α chosen from 0.8 and 1.2": ("am", {"ratios": [0.8, 1.2]}, {}),
    "No floor": ("am", {}, {"floor": 0}),
    "λ per tensor": ("am", {}, {"per": "tensor"}),
    "λ on every second step": ("am", {}, {"every": 2}),
    "η2 = 0.001, not derived": ("am", {}, {"lr": 1e-3}),
}


def scores(store: Store, title: str, name: str) -> list[float]:
    method, data_options, step_options = VARIANTS[title]
    if step_options == {"floor": 0} and TASKS[name].kind == "classification":
        return scores(store, "The defaults", name)  # Classes have no floor to take away.
    if TASKS[name].kind == "regression" and "lr" in step_options:
        step_options = {**step_options, "floor": 1}  # A given η2 would also switch the floor off.
    data_options = {"cache_dir": ROOT / "runs" / "imputation", **data_options}
    measure = partial(
        fit, TASKS[name], method, None, validate=True, data_options=data_options, step_options=step_options
    )
    return [store.get(f"{name} {title} {seed}", partial(measure, seed))["error"] for seed in SEEDS]


def main() -> None:
    argparse.ArgumentParser(prog="python -m scripts.ablations", description=__doc__).parse_args()
    store = Store(RESULTS / "ablations.json")
    errors = {title: np.array([scores(store, title, name) for name in NAMES]) for title in VARIANTS}
    defaults = errors.pop("The defaults")
    lines: list[list[Any]] = [["The defaults' error", *(float(row.mean()) for row in defaults)]]
    for title, found in errors.items():
        lines.append([title, *([float(row.mean()), float(row.std())] for row in found / defaults)])
    fill_section(DOCS / "benchmarks.md", "ablations", table(["", *(TASKS[name].title for name in NAMES)], lines))


if __name__ == "__main__":
    main()
