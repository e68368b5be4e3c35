"""The tables of docs/tables.md, from the stored measurements."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.stats import gmean

from scripts.real_tables import NAMES, TUNING, UNTOUCHED, read_table
from scripts.store import DOCS
from scripts.table_bench.accuracy import ABLATED_SPLITS, OUR_RESULTS, PARTS, UNPENALISED
from scripts.table_bench.peers import PEER_RESULTS, PEERS, SPLITS
from scripts.table_bench.speed import SIZES, SPEED_RESULTS, TIMED
from scripts.tables import fill_section, mean_and_error, table

PAGE = DOCS / "tables.md"
OURS = "Ours"


class Results:
    """The splits on which every model has been measured on every table."""

    def __init__(self) -> None:
        self._all = PEER_RESULTS.read() | {f"{key}/{OURS}": value for key, value in OUR_RESULTS.read().items()}
        self.splits = [
            seed
            for seed in SPLITS
            if all(f"{name}/{seed}/{model}" in self._all for name in NAMES for model in (OURS, *PEERS))
        ]

    def of(self, name: str, model: str, field: str = "test", splits: Sequence[int] | None = None) -> list[Any]:
        """One field of a model's results on a table, for each split."""
        return [self._all[f"{name}/{seed}/{model}"][field] for seed in (self.splits if splits is None else splits)]

    def ratio(self, names: Sequence[str], peer: str, field: str = "test", splits: Sequence[int] | None = None) -> float:
        """Our mean over the peer's, as a geometric mean over these tables."""
        means = np.array(
            [[np.mean(self.of(name, one, field, splits)) for one in (OURS, peer)] for name in names], dtype=float
        )
        return float(gmean(means[:, 0] / means[:, 1]))


def _summary(results: Results) -> str:
    def line(title: str, cell: Callable[[str], str]) -> list[str]:
        return [title, *map(cell, PEERS)]

    def spread(peer: str) -> str:
        by_split = [results.ratio(NAMES, peer, splits=[seed]) for seed in results.splits]
        return f"{min(by_split):.3f} to {max(by_split):.3f}"

    lines = [
        line(
            f"Error, all fifteen tables, {len(results.splits)} splits",
            lambda peer: f"**{results.ratio(NAMES, peer):.3f}**",
        ),
        line("The same, from the best split to the worst", spread),
        line("Error, the ten tables used for tuning", lambda peer: f"{results.ratio(TUNING, peer):.3f}"),
        line("Error, the five others", lambda peer: f"{results.ratio(UNTOUCHED, peer):.3f}"),
        line("Time to fit, from separate runs", lambda peer: f"{results.ratio(NAMES, peer, 'seconds'):.2f}"),
    ]
    return table(["Ours over theirs, geometric mean", *PEERS], lines)


def _by_table(results: Results) -> str:
    def line(name: str) -> list[Any]:
        classes = read_table(name).task == "classification"
        unit = 100 if classes else 1e-3 if name == "california" else 1
        errors = [mean_and_error(unit * np.array(results.of(name, model))) for model in (OURS, *PEERS)]
        weights = results.of(name, OURS, "weights")
        shares = " / ".join(f"{100 * np.mean([one[kind] for one in weights]):.0f}" for kind in weights[0])
        title = f"{name}{'†' * (name in UNTOUCHED)}{', %' if classes else ', thousands' * (unit != 1)}"
        over_best = errors[0][0] / min(mean for mean, _ in errors[1:])
        return [title, *errors, f"{over_best:.2f}", shares, f"{np.mean(results.of(name, OURS, 'coverage')):.2f}"]

    kinds = " / ".join(results.of(NAMES[0], OURS, "weights")[0])
    return table(["Table", OURS, *PEERS, "Over the best peer", f"Weights in %: {kinds}", "Coverage"], map(line, NAMES))


def _ablation(results: Results) -> str:
    def over_catboost(errors: Callable[[str], list[float]]) -> str:
        ratios = [
            np.mean(errors(name)) / np.mean(results.of(name, "CatBoost", splits=ABLATED_SPLITS)) for name in NAMES
        ]
        return f"{gmean(ratios):.3f}"

    def part(title: str) -> str:
        return over_catboost(lambda name: [one[title] for one in results.of(name, OURS, "parts", ABLATED_SPLITS)])

    *others, networks = PARTS
    lines = [
        ["The whole ensemble", over_catboost(lambda name: results.of(name, OURS, splits=ABLATED_SPLITS))],
        *([title, part(title)] for title in others),
        [f"{networks}, with λ among the candidates and without", f"{part(networks)} and {part(UNPENALISED)}"],
    ]
    return table(["Model", "Error over CatBoost's"], lines)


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
        "predict_realmlp": "RealMLP without intervals, s",
    }
    lines = [[f"{rows:,}", *(float(speed[f"{rows} rows"][field]) for field in columns)] for rows in SIZES]
    return table(["Rows", *columns.values()], lines)


def write_report() -> None:
    """Fill in the page's tables."""
    results, speed = Results(), SPEED_RESULTS.read()
    sections = {
        "summary": _summary(results),
        "by table": _by_table(results),
        "ablation": _ablation(results),
        "times": _times(speed),
        "growth": _growth(speed),
    }
    for name, content in sections.items():
        fill_section(PAGE, name, content)
