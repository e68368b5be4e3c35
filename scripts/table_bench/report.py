"""The tables of docs/tables.md, from the stored measurements."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.stats import gmean

from automodel.arrays import Array
from scripts.real_tables import NAMES, TUNING, UNTOUCHED, WIDE, read_table
from scripts.store import DOCS
from scripts.table_bench.accuracy import ABLATED_SPLITS, FREE, OUR_RESULTS, PARTS, PENALTIES
from scripts.table_bench.kinds import IN_TIME, KIND_RESULTS, LABELS, NUMBERS, seeds_of
from scripts.table_bench.kinds import PEERS as KIND_PEERS
from scripts.table_bench.peers import PEER_RESULTS, PEERS, SPLITS, WIDE_PEERS
from scripts.table_bench.shift import BATCH, SHIFT_RESULTS
from scripts.table_bench.speed import SIZES, SPEED_RESULTS, TIMED
from scripts.tables import cell, fill_section, mean_and_error, table

PAGE = DOCS / "tables.md"
OURS = "Ours"
KINDS = ("networks", "kernel", "boosted trees", "extra trees")


class Results:
    """The splits on which every model has been measured on every table."""

    def __init__(self) -> None:
        self._all = PEER_RESULTS.read() | {f"{key}/{OURS}": value for key, value in OUR_RESULTS.read().items()}
        self.splits = self.measured(NAMES, list(PEERS))

    def measured(self, names: Sequence[str], peers: Sequence[str]) -> list[int]:
        """The splits on which we and these peers have been measured on these tables."""
        pairs = [(name, model) for name in names for model in (OURS, *peers)]
        return [seed for seed in SPLITS if all(f"{name}/{seed}/{model}" in self._all for name, model in pairs)]

    def of(self, name: str, model: str, field: str = "test", splits: Sequence[int] | None = None) -> list[Any]:
        """One field of a model's results on a table, for each split."""
        return [self._all[f"{name}/{seed}/{model}"][field] for seed in (self.splits if splits is None else splits)]

    def ratio(self, names: Sequence[str], peer: str, field: str = "test", splits: Sequence[int] | None = None) -> float:
        """Our mean over the peer's, as a geometric mean over these tables."""
        means = np.array(
            [[np.mean(self.of(name, one, field, splits)) for one in (OURS, peer)] for name in names], dtype=float
        )
        return float(gmean(means[:, 0] / means[:, 1]))


def _errors(values: Array) -> list[float]:
    """The mean, and its standard error if there are several splits."""
    return mean_and_error(values) if len(values) > 1 else [float(values[0])]


def _cells(errors: Sequence[list[float]]) -> list[Any]:
    """Each model's error, and ours over the best of the others."""
    over_best = errors[0][0] / min(one[0] for one in errors[1:])
    return [*(one if len(one) > 1 else one[0] for one in errors), f"{over_best:.2f}"]


def _summary(results: Results) -> str:
    def line(title: str, figure: Callable[[str], str]) -> list[str]:
        return [title, *map(figure, PEERS)]

    def spread(peer: str) -> str:
        by_split = [results.ratio(NAMES, peer, splits=[seed]) for seed in results.splits]
        return f"{min(by_split):.3f} to {max(by_split):.3f}"

    lines = [
        line(
            f"Error, all fifteen tables, on {len(results.splits)} of {len(SPLITS)} splits",
            lambda peer: f"**{results.ratio(NAMES, peer):.3f}**",
        ),
        line("The same, from the best split to the worst", spread),
        line("Error, the ten tables used for tuning", lambda peer: f"{results.ratio(TUNING, peer):.3f}"),
        line("Error, the five others", lambda peer: f"{results.ratio(UNTOUCHED, peer):.3f}"),
    ]
    return table(["Ours over theirs, geometric mean", *PEERS], lines)


def _by_table(results: Results) -> str:
    def line(name: str) -> list[Any]:
        classes = read_table(name).task == "classification"
        unit = 100 if classes else 1e-3 if name == "california" else 1
        errors = [_errors(unit * np.array(results.of(name, model))) for model in (OURS, *PEERS)]
        weights = results.of(name, OURS, "weights")
        shares = " / ".join(f"{100 * np.mean([one[kind] for one in weights]):.0f}" for kind in KINDS)
        title = f"{name}{'†' * (name in UNTOUCHED)}{', %' if classes else ', thousands' * (unit != 1)}"
        return [title, *_cells(errors), shares, f"{np.mean(results.of(name, OURS, 'coverage')):.2f}"]

    kinds = " / ".join(KINDS)
    return table(["Table", OURS, *PEERS, "Over the best peer", f"Weights in %: {kinds}", "Coverage"], map(line, NAMES))


def _wide(results: Results) -> str:
    peers = list(WIDE_PEERS[WIDE[0]])

    def line(name: str) -> list[Any]:
        if not (splits := results.measured([name], peers)):
            return [name, 0, *[None] * (len(peers) + 1), "Not measured yet"]
        errors = [_errors(100 * np.array(results.of(name, one, splits=splits))) for one in (OURS, *peers)]
        return [name, len(splits), *_cells(errors)]

    return table(["Error, %", "Splits", OURS, *peers, "Over the better peer"], map(line, WIDE))


def _ablation(results: Results) -> str:
    def error(name: str, part: str | None) -> float:
        errors = results.of(name, OURS, "parts" if part else "test", ABLATED_SPLITS)
        return float(np.mean([one[part] for one in errors] if part else errors))

    def line(part: str | None) -> list[Any]:
        ratios = [error(name, part) / np.mean(results.of(name, "CatBoost", splits=ABLATED_SPLITS)) for name in NAMES]
        return [part or "The whole ensemble", f"{gmean(ratios):.3f}", 100 * error("madelon", part)]

    header = ["Model", "Error over CatBoost's, fifteen tables", "Error on madelon, %"]
    return table(header, map(line, [None, FREE, *PARTS, *PENALTIES]))


def _kinds(found: dict[str, Any]) -> str:
    def mean(name: str, field: str, model: str = OURS) -> float:
        return float(np.mean([found[f"{name}/{seed}/{model}"][field] for seed in seeds_of(name)]))

    def line(name: str) -> list[Any]:
        errors = [[mean(name, "error", model)] for model in (OURS, *KIND_PEERS)]
        first, seconds = found[f"{name}/0/{OURS}"], mean(name, "seconds") / mean(name, "other_seconds")
        if name in IN_TIME:
            title = f"{name}, in time, {'RMSE' if name == 'bike' else 'error'}"
        else:
            title = f"{name}, {first['targets']} {'labels' if name in LABELS else 'numbers'}"
        cells = [*_cells(errors), f"{mean(name, 'coverage'):.2f}"]
        if plain := first.get("without_order"):
            cells[0], cells[-1] = f"{cell(cells[0])} ({cell(plain['error'])})", f"{cells[-1]} ({plain['coverage']:.2f})"
        return [title, *cells, f"{seconds:.1f}"]

    header = ["Table", OURS, *KIND_PEERS, "Over the better peer", "Coverage", "Time"]
    return table(header, map(line, (*LABELS, *NUMBERS, *IN_TIME)))


def _alarms(found: dict[str, Any]) -> str:
    total = {field: sum(found[name][field] for name in NAMES) for field in found[NAMES[0]]}
    return (
        f"With one fit each, the warning about unlike rows came on {total['held_out']} of the fifteen tables for all "
        f"held-out rows, on {total['training']} for the training rows, and for {total['in_batches']} of "
        f"{total['batches']} batches of {BATCH}. With every number raised by a standard deviation, it came on "
        f"{total['shifted']} tables."
    )


def _times(speed: dict[str, Any]) -> str:
    models, tasks = list(speed[TIMED[0]]), ("fit", "predict")
    seconds = np.array([[[speed[name][model][task] for model in models] for task in tasks] for name in TIMED])
    lines = [[name, *row.ravel().tolist()] for name, row in zip(TIMED, seconds, strict=True)]
    ratios = gmean(seconds[:, :, :1] / seconds).ravel()
    header = ["Seconds", *(f"{task.capitalize()}: {model}" for task in tasks for model in models)]
    return table(header, [*lines, ["Ours over theirs, geometric mean", *(f"{ratio:.2f}" for ratio in ratios)]])


def _growth(speed: dict[str, Any]) -> str:
    columns = {
        "seconds": "Whole command, s",
        "megabytes": "Peak memory, MB",
        "folder_megabytes": "Run folder, MB",
        "rmse": "RMSE",
        "predict": "Predicting 100,000 rows with intervals, s",
    }
    sizes = [rows for rows in SIZES if f"{rows} rows" in speed]
    lines = [[f"{rows:,}", *(float(speed[f"{rows} rows"][field]) for field in columns)] for rows in sizes]
    return table(["Rows", *columns.values()], lines) if lines else "Not measured yet."


def write_report() -> None:
    """Fill in the page's tables."""
    results, speed = Results(), SPEED_RESULTS.read()
    sections = {
        "summary": _summary(results),
        "by table": _by_table(results),
        "wide": _wide(results),
        "kinds": _kinds(KIND_RESULTS.read()),
        "alarms": _alarms(SHIFT_RESULTS.read()),
        "ablation": _ablation(results),
        "times": _times(speed),
        "growth": _growth(speed),
    }
    for name, content in sections.items():
        fill_section(PAGE, name, content)
