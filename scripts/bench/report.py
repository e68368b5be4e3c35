"""The full benchmark's tables and its picture. What has not been run is left blank."""

import math
from collections.abc import Mapping, Sequence
from statistics import geometric_mean
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from automodel.files import atomic_write
from scripts import real_tables
from scripts.bench.fit import VALIDATION_SHARE
from scripts.bench.search import METHODS, grid
from scripts.bench.tasks import TASKS
from scripts.store import DOCS
from scripts.tables import cell, fill_section, mean_and_error, table

PEERS = ("l2", "l1", "dropout", "early_stopping", "cpr", "elr", "callback", "l2_generated")
CHOICES = {"penalty": "Penalty", "dropout": "Dropout", "inputs": "Inputs", "soft_targets": "Soft targets"}


class TaskResults:
    """One task's stored results on its test rows."""

    def __init__(self, name: str, stored: Mapping[str, Any]) -> None:
        self.name, self.task, self.stored = name, TASKS[name], stored
        self.title = self.task.title + " †" * (not self.task.quick)

    def runs(self, method: str) -> dict[int, Any]:
        """By seed. Where there are no images, nothing is generated, so the variants with and without are one."""
        if not self.task.images:
            method = {"am_observed": "am", "l2_generated": "l2"}.get(method, method)
        return {seed: run for seed in range(self.task.seeds) if (run := self.stored.get(f"{method} test {seed}"))}

    def score(self, method: str, name: str = "error") -> str:
        """The mean and spread, with the number of seeds if some are missing, and * if a grid ran out."""
        runs, choices = list(self.runs(method).values()), grid(self.task, method)[0]
        if not runs:
            return ""
        values = [run[name] for run in runs]
        text = cell([float(np.mean(values)), float(np.std(values))] if len(values) > 1 else float(values[0]))
        at_end = bool(choices and {choices[0], choices[-1]} & {run["value"] for run in runs})
        return text + f" ({len(runs)})" * (len(runs) < self.task.seeds) + " *" * at_end

    def best_of(self, *methods: str) -> str:
        """By the error on the test rows, which flatters it."""
        done = [method for method in methods if self.runs(method)] or [methods[0]]
        return min(done, key=lambda method: sum(run["error"] for run in self.runs(method).values()))

    def sweep(self) -> str:
        """The better of L1 and L2."""
        return self.best_of("l2", "l1")

    def errors(self, method: str, other: str) -> tuple[list[float], list[float]]:
        """Of two methods, at the seeds that both have. `other` may also be "sweep" or "best peer"."""
        if other == "best peer" and (self.runs("dropout") or self.runs("elr")):
            other = self.best_of("l2", "dropout", "elr")
        ours, theirs = self.runs(method), self.runs(self.sweep() if other == "sweep" else other)
        seeds = sorted(ours.keys() & theirs.keys())
        return [ours[seed]["error"] for seed in seeds], [theirs[seed]["error"] for seed in seeds]

    def ratio(self, method: str, other: str) -> float | None:
        """Of the mean errors."""
        ours, theirs = self.errors(method, other)
        return sum(ours) / sum(theirs) if ours else None

    def loses_to_plain(self, method: str) -> bool:
        """By over two standard errors of the difference, seed by seed."""
        gaps = np.subtract(*self.errors(method, "plain"))
        return len(gaps) > 1 and (found := mean_and_error(gaps))[0] > 2 * found[1]

    def time(self, method: str) -> float | None:
        """Over a plain run's. A search costs its starting grid, on five sixths of the rows, and the final fit."""
        own, fits = self.runs(method).get(0), 1 + len(grid(self.task, method)[1]) * (1 - VALIDATION_SHARE)
        return fits * own["seconds"] / own["plain_seconds"] if own and own["seconds"] else None

    def chosen(self, name: str) -> str:
        """What the trials chose at each seed, or once if it was the same at all."""
        chosen = [run[name]["chosen"] for run in self.runs("am").values() if name in run]
        return chosen[0] if len(set(chosen)) == 1 and len(chosen) == len(self.runs("am")) else ", ".join(chosen)


def write_report(results: Mapping[str, Mapping[str, Any]]) -> None:
    """Fill in docs/benchmarks.md."""
    tasks = [TaskResults(name, stored) for name, stored in results.items()]
    started, page = [item for item in tasks if item.runs("am")], DOCS / "benchmarks.md"
    fill_section(page, "summary", _summary(started))
    errors = [
        [item.title, *(item.score(method) for method in ("plain", item.sweep(), "am")), _observed(item)]
        + [item.ratio("am", other) for other in ("plain", "sweep")]
        for item in started
    ]
    details = [
        [
            item.title,
            *(item.score(method, "loss") for method in ("plain", "am")),
            *map(item.chosen, CHOICES),
            *map(item.time, ("am", "l2")),
        ]
        for item in started
    ]
    peers = [
        [item.title, *(item.score(method) if item.task.images or method != "l2_generated" else "" for method in PEERS)]
        for item in tasks
        if item.runs("l2")
    ]
    parts = [
        table(["Error", "Plain", "Sweep", "AM", "AM, observed inputs", "AM over plain", "AM over the sweep"], errors),
        table(["", "Loss, plain", "Loss, AM", *CHOICES.values(), "Time, AM", "Time, sweep"], details),
        table(["Error of the peers", *(METHODS[method] for method in PEERS)], peers),
    ]
    if waiting := [item.title for item in tasks if item not in started]:
        parts.append(f"AM has not been run on: {'; '.join(waiting)}.")
    fill_section(page, "bench", "\n\n".join(parts))
    with atomic_write(DOCS / "images" / "error-by-task.png") as file:
        _figure(started).savefig(file, format="png", dpi=100)


def _observed(item: TaskResults) -> str:
    return item.score("am_observed") if item.task.images else ""


def _summary(started: Sequence[TaskResults]) -> str:
    lines, real = [], [item for item in started if item.name in real_tables.NAMES]
    images = [item for item in started if item.task.images]
    for title, method, other, tasks in (
        ("Plain training's", "am", "plain", started),
        ("The sweep's", "am", "sweep", started),
        ("The sweep's on images, when it gets our generated inputs too", "am", "l2_generated", images),
        ("Plain training's, when we generate no inputs", "am_observed", "plain", started),
        ("The sweep's, when we generate no inputs", "am_observed", "sweep", started),
        ("The best of L2, dropout and ELR, when we generate no inputs", "am_observed", "best peer", started),
        ("The callback's, steered by validation, on the real tables", "am", "callback", real),
    ):
        if ratios := {item.task.title: ratio for item in tasks if (ratio := item.ratio(method, other))}:
            worst = max(ratios, key=ratios.__getitem__)
            mean = geometric_mean(ratios.values())
            lines.append([title, len(ratios), f"{mean:.3f}", f"{ratios[worst]:.2f}, {worst}"])
    losers = [item.task.title for item in started if item.loses_to_plain("am")]
    losers += [
        f"{item.task.title} (observed inputs)"
        for item in started
        if item.task.images and item.loses_to_plain("am_observed")
    ]
    timed = [item for item in started if item.time("am")]
    ours, sweep = (geometric_mean(item.time(method) or math.nan for item in timed) for method in ("am", "l2"))
    return (
        f"{table(['Our error over', 'Tasks', 'Geometric mean', 'Worst'], lines)}\n\n"
        f"Worse than plain training by over two standard errors: {'; '.join(losers) or 'no task'}. Over {len(timed)} "
        f"tasks a run takes {ours:.1f} times as long as a plain one, and the sweep {sweep:.1f}, as geometric means."
    )


def _figure(started: list[TaskResults]) -> Figure:
    ordered = sorted(started, key=lambda item: -(item.ratio("am", "plain") or 1))
    figure = Figure(figsize=(7.5, 1.2 + 0.22 * len(ordered)), layout="constrained")
    axes = figure.subplots()
    axes.axvline(1, color="grey", linewidth=0.8)
    for label, method, style in (
        ("the sweep", None, {"marker": "s", "color": "tab:orange"}),
        ("AM, observed inputs", "am_observed", {"facecolors": "none", "edgecolors": "tab:blue"}),
        ("AM, with augmentation on images", "am", {"color": "tab:blue"}),
    ):
        ratios = [item.ratio(method or item.sweep(), "plain") or np.nan for item in ordered]
        axes.scatter(ratios, [item.task.title for item in ordered], s=24, label=label, **style)
    axes.set(xlabel="test error over plain training's; lower is better", xlim=(0, None))
    axes.grid(axis="y", alpha=0.2)
    axes.legend(loc="lower left")
    return figure
