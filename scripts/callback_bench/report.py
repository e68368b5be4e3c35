"""The stored measurements, as the tables of docs/callback.md."""

import statistics
from typing import Any

import numpy as np

from scripts.callback_bench.speed import MODELS, VARIANTS
from scripts.callback_bench.tasks import FINE_TUNING, FROM_SCRATCH
from scripts.real_tables import UNTOUCHED
from scripts.store import DOCS, RESULTS, Store
from scripts.tables import fill_section, mean_and_error, table

STORE = Store(RESULTS / "callback.json")
# Each is run at `floor=1`, a strong penalty, so that where it draws the weights can show.
ANCHORS = {
    "L1 toward zero": {"toward": "zero"},
    "L1 toward the start": {"toward": "start"},
    "L2 toward the start": {"toward": "start", "penalty": "l2"},
}


def _values(name: str, method: str, score: str = "error") -> list[float]:
    return [fit[score] for key, fit in STORE.read().items() if key.startswith(f"{name} | {method} | ")]


def _summary(values: list[float]) -> Any:
    return mean_and_error(values) if len(values) > 1 else values[0]


def _ratio(name: str, method: str, baseline: str) -> float:
    ours = _values(name, method)
    return float(np.mean(ours) / np.mean(_values(name, baseline)[: len(ours)]))


def _from_scratch() -> str:
    pairs = (("alone", "plain"), ("steered", "plain"), ("steered", "sweep"))
    ratios = {name: [_ratio(name, *pair) for pair in pairs] for name in FROM_SCRATCH}
    lines: list[list[Any]] = [
        [name + " †" * (name in UNTOUCHED), _summary(_values(name, "plain")), *(f"{x:.3f}" for x in row)]
        for name, row in ratios.items()
    ]
    means = (statistics.geometric_mean(column) for column in zip(*ratios.values(), strict=True))
    lines.append(["**Geometric mean**", None, *(f"{mean:.3f}" for mean in means)])
    return table(["Task", "Plain error", "No validation / plain", "Steered / plain", "Steered / sweep"], lines)


def _fine_tuning() -> str:
    titles = {"plain": "Plain", "alone": "Default, no validation", "steered": "Default, steered"}
    titles |= {method: f"`floor=1`, {method}" for method in ANCHORS}
    columns = [(name, score) for name in FINE_TUNING for score in ("error", "loss")]
    lines = [
        [title, *(_summary(_values(name, method, score)) for name, score in columns)]
        for method, title in titles.items()
    ]
    return table(["", *(f"{name}, {score}" for name, score in columns)], lines)


def _speed() -> str:
    costs = {name: STORE.read()[f"speed | {name}"] for name in MODELS}
    lines = [[name, *("{1:.2f} ({0:.2f} to {2:.2f})".format(*costs[name][key]) for key in VARIANTS)] for name in MODELS]
    return table(["Model", *VARIANTS], lines)


def write_tables() -> None:
    """Fill in the page."""
    for section, content in {"scratch": _from_scratch, "fine-tuning": _fine_tuning, "speed": _speed}.items():
        fill_section(DOCS / "callback.md", section, content())
