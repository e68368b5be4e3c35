"""The benchmark's tables, and its figure of error against time. What has not been run is left blank."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from automodel.files import atomic_write
from scripts.bench.fit import VALIDATION_SHARE
from scripts.bench.search import METHODS, grid
from scripts.bench.tasks import Task
from scripts.tables import cell, fill_section, table


class TaskResults:
    def __init__(self, task: Task, stored: Mapping[str, Any]) -> None:
        self.task, self.stored = task, stored
        self.title = task.title + " †" * task.untouched

    def values(self, method: str, score: str) -> list[Any]:
        runs = [self.stored.get(f"{method} test {seed}") for seed in range(self.task.seeds)]
        return [run[score] for run in runs if run] if all(runs) else []

    def mean(self, method: str, score: str = "error") -> float | None:
        return float(np.mean(values)) if (values := self.values(method, score)) else None

    def error(self, method: str) -> str:
        values, choices = self.values(method, "error"), grid(self.task, method)[0]
        at_end = choices and {choices[0], choices[-1]} & set(self.values(method, "value"))
        return cell([float(np.mean(values)), float(np.std(values))] if values else None) + " *" * bool(at_end)

    def over_sweep(self, method: str) -> float | None:
        error, first, second = (self.mean(name) for name in (method, "l1", "l2"))
        return error / min(first, second) if error and first and second else None

    def over_plain_time(self, method: str) -> float | None:
        """A search costs its starting grid, on five sixths of the rows, and the final fit."""
        own = self.stored.get(f"{method} test 0")
        fits = 1 + len(grid(self.task, method)[1]) * (1 - VALIDATION_SHARE)
        return fits * own["seconds"] / own["plain_seconds"] if own else None


def write_report(tasks: Mapping[str, Task], results: Mapping[str, Mapping[str, Any]], folder: Path) -> Path:
    started = [TaskResults(task, results[name]) for name, task in tasks.items() if results[name]]

    def by_method(title: str, entry: Any) -> str:
        return table([title, *METHODS.values()], [[item.title, *(entry(item, m) for m in METHODS)] for item in started])

    ratios = [ratio for item in started if (ratio := item.over_sweep("am"))]
    parts = [
        by_method("Error", TaskResults.error),
        by_method("Error over the sweep's", TaskResults.over_sweep),
        f"Over {len(ratios)} tasks, AM's ratio has a geometric mean of {math.exp(np.mean(np.log(ratios))):.2f} "
        f"and is at most {max(ratios):.2f}."
        if ratios
        else "",
        by_method("Log loss or MSE", lambda item, method: item.mean(method, "loss")),
        by_method("Calibration error", lambda item, method: item.mean(method, "calibration")),
        by_method("Time over plain", TaskResults.over_plain_time),
        "![Error against time, for each method and task](images/error-and-time.png)",
    ]
    if waiting := [task.title for name, task in tasks.items() if not results[name]]:
        parts.append(f"No results are stored for: {'; '.join(waiting)}.")
    with atomic_write(folder / "images" / "error-and-time.png") as file:
        _figure(started).savefig(file, format="png", dpi=110)
    page = folder / "benchmarks.md"
    if not page.exists():
        page.write_text("# The quick benchmark\n\n<!-- bench -->\n<!-- end -->\n", encoding="utf-8")
    fill_section(page, "bench", "\n\n".join(filter(None, parts)))
    return page


def _figure(started: list[TaskResults]) -> Figure:
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.axhline(1, color="grey", linewidth=0.8)
    for method, title in METHODS.items():
        points = [(item.over_plain_time(method), item.over_sweep(method)) for item in started]
        if known := [point for point in points if all(point)]:
            style: dict[str, Any] = {"marker": "*", "s": 140, "color": "black"} if method == "am" else {"alpha": 0.7}
            axes.scatter(*zip(*known, strict=True), label=title, **style)
    axes.set(xlabel="time over plain training", ylabel="error over the better sweep's", title="A dot for each task")
    figure.legend(loc="outside right upper")
    return figure
