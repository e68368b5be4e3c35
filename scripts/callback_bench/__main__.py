"""Measures what is not yet stored, and fills in the tables of docs/callback.md."""

import argparse
from functools import cache, partial
from itertools import product
from typing import Any

from scripts.callback_bench.fit import with_callback, with_decay
from scripts.callback_bench.report import ANCHORS, STORE, write_tables
from scripts.callback_bench.speed import MODELS, step_costs
from scripts.callback_bench.tasks import FINE_TUNING, FROM_SCRATCH, Project
from scripts.process import prepare_process
from scripts.store import timing_lock


def _sweep(project: Project, seed: int, plain: dict[str, float]) -> dict[str, float]:
    """The fit with the least validation loss."""
    fits = [
        {**plain, "decay": 0.0},
        *({**with_decay(project, seed, decay), "decay": decay} for decay in project.decays),
    ]
    return min(fits, key=lambda fit: fit["validation"])


def _measure(name: str, seed: int, methods: list[str]) -> None:
    project = cache(partial((FROM_SCRATCH | FINE_TUNING)[name], seed))
    plain = STORE.get(f"{name} | plain | {seed}", lambda: with_decay(project(), seed, 0.0))

    def fit(method: str) -> dict[str, Any]:
        if method == "sweep":
            return _sweep(project(), seed, plain)
        options = {"floor": 1, **ANCHORS[method]} if method in ANCHORS else {}
        return with_callback(project(), seed, validate=method == "steered", **options)

    for method in methods:
        STORE.get(f"{name} | {method} | {seed}", partial(fit, method))


def main() -> None:
    parts = ("anchors", "scratch", "fine-tuning", "speed", "report")
    parser = argparse.ArgumentParser(prog="python -m scripts.callback_bench", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    prepare_process()
    plans = {
        "anchors": (FINE_TUNING, list(ANCHORS)),
        "scratch": (FROM_SCRATCH, ["steered", "alone", "sweep"]),
        "fine-tuning": (FINE_TUNING, ["steered", "alone"]),
    }
    for names, methods in (plans[part] for part in arguments.parts if part in plans):
        for seed, name in product(range(arguments.seeds), names):
            _measure(name, seed, methods)
    for name in MODELS if "speed" in arguments.parts else ():
        with timing_lock():
            STORE.get(f"speed | {name}", partial(step_costs, name))
    if "report" in arguments.parts:
        write_tables()


if __name__ == "__main__":
    main()
