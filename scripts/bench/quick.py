"""Our method alone, at one seed, on the validation rows of the tuning tasks, against stored baselines."""

from functools import partial
from statistics import geometric_mean
from typing import Any

from scripts.bench.fit import fit
from scripts.bench.report import CHOICES
from scripts.bench.search import search
from scripts.bench.tasks import TASKS
from scripts.store import RESULTS, Store
from scripts.tables import table

SEED = 100  # Not one of the full benchmark's.


def baselines(name: str) -> dict[str, dict[str, Any]]:
    """Plain training and the L2 sweep, which are fitted only if they are not stored."""
    task, store = TASKS[name], Store(RESULTS / "bench" / f"{name}.json")
    return {
        method: store.get(
            f"{method} quick", partial(fit, task, method, search(store, task, method, 0), SEED, judge="val")
        )
        for method in ("plain", "l2")
    }


def measure(name: str, **options: Any) -> dict[str, Any]:
    """One run of our method."""
    return fit(TASKS[name], "am", None, SEED, judge="val", **options)


def summary(results: dict[str, dict[str, Any]]) -> str:
    """A line for each task, and the geometric means."""
    lines: list[list[Any]] = []
    for name, ours in results.items():
        ratios = [ours["error"] / theirs["error"] for theirs in baselines(name).values()]
        chosen = [ours.get(choice, {}).get("chosen") for choice in CHOICES]
        lines.append([TASKS[name].title, ours["error"], *ratios, *chosen])
    means = [geometric_mean(line[column] for line in lines) for column in (2, 3)]
    header = ["Task", "Error", "Over plain", "Over the sweep", *CHOICES.values()]
    return table(header, [*lines, ["Geometric mean", None, *means, *[None] * len(CHOICES)]])
