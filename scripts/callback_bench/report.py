"""The stored measurements, as the tables of docs/callback.md."""

import statistics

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


def _errors(name: str, method: str) -> list[float]:
    return [fit["error"] for key, fit in STORE.read().items() if key.startswith(f"{name} | {method} | ")]


def _ratio(name: str, method: str, baseline: str) -> float:
    ours = _errors(name, method)
    return float(np.mean(ours) / np.mean(_errors(name, baseline)[: len(ours)]))


def _from_scratch() -> str:
    pairs = {
        "No validation, over plain": ("alone", "plain"),
        "Steered, over plain": ("steered", "plain"),
        "Steered, over the sweep": ("steered", "sweep"),
    }
    lines = []
    for title, pair in pairs.items():
        ratios = {name: _ratio(name, *pair) for name in FROM_SCRATCH}
        means = (statistics.geometric_mean(ratios[name] for name in names) for names in (ratios, UNTOUCHED))
        ends = (pick(ratios, key=ratios.get) for pick in (min, max))
        lines.append([title, *(f"{mean:.3f}" for mean in means), *(f"{ratios[name]:.2f}, {name}" for name in ends)])
    return table(["Error", "Geometric mean", "On five tables not used for tuning", "Best", "Worst"], lines)


def _fine_tuning() -> str:
    titles = {"plain": "Plain", "alone": "Default, no validation", "steered": "Default, steered"}
    titles |= {method: f"`floor=1`, {method}" for method in ANCHORS}
    lines = [
        [title, *(mean_and_error(_errors(name, method)) for name in FINE_TUNING)] for method, title in titles.items()
    ]
    return table(["Error", *FINE_TUNING], lines)


def _speed() -> str:
    costs = {name: STORE.read()[f"speed | {name}"] for name in MODELS}
    lines = [[name, *("{1:.2f} ({0:.2f} to {2:.2f})".format(*costs[name][key]) for key in VARIANTS)] for name in MODELS]
    return table(["Model", *VARIANTS], lines)


def write_tables() -> None:
    """Fill in the page."""
    for section, content in {"scratch": _from_scratch, "fine-tuning": _fine_tuning, "speed": _speed}.items():
        fill_section(DOCS / "callback.md", section, content())
