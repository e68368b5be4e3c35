"""A method's results on a task: its grid is searched on held-out rows, and the best value refitted on all rows."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

from automodel.fitting.regularizers.augmentation import Generation
from scripts.bench.fit import fit
from scripts.bench.tasks import Task
from scripts.process import processor
from scripts.store import Store

METHODS = {
    "plain": "Plain",
    "l2": "L2 or decay sweep",
    "l1": "L1 sweep",
    "dropout": "Dropout grid",
    "early_stopping": "Early stopping",
    "cpr": "CPR",
    "elr": "ELR",
    "callback": "The callback, steered by validation",
    "am": "AM",
    "am_observed": "AM, observed inputs",
    "l2_generated": "L2 sweep, generated inputs",
}
TIMED = ("plain", "l2", "am")
STRENGTHS = [float(f"{digit}e{power}") for power in range(-8, 3) for digit in (1, 3)]
GRIDS = {
    "dropout": [0.025, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8],
    "cpr": [0.006, 0.025, 0.1, 0.3, 0.6],
    "elr": [0.3, 1.0, 3.0, 7.0, 15.0],
}


def methods_for(task: Task) -> list[str]:
    """Those that are run on this task."""
    wanted = {
        **dict.fromkeys(("l1", "dropout", "early_stopping", "cpr"), not task.adam),
        "callback": task.adam,
        "elr": task.wrong_labels,
        "am_observed": task.images,
        "l2_generated": task.images and not task.large,
    }
    return [method for method in METHODS if wanted.get(method, True)]


def grid(task: Task, method: str) -> tuple[Sequence[float], range]:
    """All the values that a search may reach, and the places of those that it starts with."""
    if method in ("l1", "l2", "l2_generated") and (weakest := getattr(task, method[:2])):
        return STRENGTHS, range(STRENGTHS.index(weakest), STRENGTHS.index(weakest) + 6)
    return (GRIDS[method], range(1, 4)) if method in GRIDS else ([], range(0))


def run_method(store: Store, task: Task, method: str, seeds: Sequence[int]) -> None:
    """Store whichever of its results on the test rows are missing."""
    for seed in seeds:
        value = search(store, task, method, seed if task.search_each_seed else 0)
        generation = _generation(store, method, seed)
        store.get(f"{method} test {seed}", partial(_final_fit, task, method, value, seed, generation))


def search(store: Store, task: Task, method: str, seed: int) -> float | None:
    """The best value. The grid grows for as long as that is at an end."""
    values, places = grid(task, method)

    def score(place: int) -> tuple[float, float]:
        value, generation = values[place], _generation(store, method, seed)
        measure = partial(fit, task, method, value, seed, judge="held out", generation=generation)
        result = store.get(f"{method} val {seed} {value:g}", measure)
        return result["error"], result["loss"]

    while places:
        best = min(places, key=score)
        wider = range(max(0, min(places.start, best - 1)), min(len(values), max(places.stop, best + 2)))
        if wider == places:
            return values[best]
        places = wider
    return None


def _generation(store: Store, method: str, seed: int) -> Generation | None:
    """The sweep is given what our trials chose at the same seed, free of charge."""
    return Generation(**store.read()[f"am test {seed}"]["generation"]) if method == "l2_generated" else None


def _final_fit(task: Task, method: str, value: Any, seed: int, generation: Generation | None) -> dict[str, Any]:
    """Only the first seed is timed, beside a plain run of this process: a study may resume on a faster machine."""
    if seed or method not in TIMED:
        return {**fit(task, method, value, seed, generation=generation), "seconds": None, "value": value}
    plain = _timed_plain_fit(task)
    own = plain if method == "plain" else fit(task, method, value, seed, generation=generation)
    return {**own, "value": value, "plain_seconds": plain["seconds"], "processor": processor()}


@cache
def _timed_plain_fit(task: Task) -> dict[str, float]:
    def few_rows(seed: int) -> Any:
        return task.load(seed).subsample(40, seed)

    fit(replace(task, load=few_rows, epochs=1, adam=False), "plain", None, 0)  # Loads the libraries.
    return fit(task, "plain", None, 0)
