"""A method's results on a task: its grid is searched on validation rows, and the best value refitted on all rows."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

from scripts.bench.fit import fit
from scripts.bench.tasks import Task
from scripts.process import processor
from scripts.store import Store, timing_lock

METHODS = {
    "plain": "Plain",
    "l2": "L2 or decay sweep",
    "l1": "L1 sweep",
    "dropout": "Dropout grid",
    "early_stopping": "Early stopping",
    "cpr": "CPR",
    "callback": "Callback alone",
    "held_out": "Callback, held-out future",
    "am": "AM",
}
STRENGTHS = [float(f"{digit}e{power}") for power in range(-8, 2) for digit in (1, 3)]
DROPOUT_RATES = [0.025, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8]
CPR_SHARES = [0.006, 0.025, 0.1, 0.3, 0.6]


def methods_for(task: Task) -> list[str]:
    left_out = {"am": task.kind == "language", "held_out": task.large}
    return [method for method in METHODS if not left_out.get(method)]


def grid(task: Task, method: str) -> tuple[Sequence[float], range]:
    """All the values that a search may reach, and the places of those that it starts with."""
    if method in ("l1", "l2"):
        first = STRENGTHS.index(getattr(task, method))
        return STRENGTHS, range(first, first + 6)
    return {"dropout": (DROPOUT_RATES, range(1, 4)), "cpr": (CPR_SHARES, range(1, 4))}.get(method, ([], range(0)))


def run_method(store: Store, task: Task, method: str) -> None:
    for seed in range(task.seeds):
        value = _search(store, task, method, seed if task.search_each_seed else 0)
        store.get(f"{method} test {seed}", partial(_final_fit, task, method, value, seed))


def _search(store: Store, task: Task, method: str, seed: int) -> float | None:
    """The grid grows for as long as its best value is at an end."""
    values, places = grid(task, method)

    def score(place: int) -> tuple[float, float]:
        value = values[place]
        result = store.get(f"{method} val {seed} {value:g}", partial(fit, task, method, value, seed, validate=True))
        return result["error"], result["loss"]

    while places:
        best = min(places, key=score)
        wider = range(max(0, min(places.start, best - 1)), min(len(values), max(places.stop, best + 2)))
        if wider == places:
            return values[best]
        places = wider
    return None


def _final_fit(task: Task, method: str, value: float | None, seed: int) -> dict[str, Any]:
    """Only the first seed is timed, beside a plain run of this process: a study may resume on a faster machine."""
    if seed:
        return {**fit(task, method, value, seed), "seconds": None, "value": value}
    with timing_lock():
        plain = _timed_plain_fit(task)
        own = plain if method == "plain" else fit(task, method, value, seed)
    return {**own, "value": value, "plain_seconds": plain["seconds"], "processor": processor()}


@cache
def _timed_plain_fit(task: Task) -> dict[str, float]:
    fit(replace(task.quick(), epochs=1), "plain", None, 0)  # Loads the libraries.
    return fit(task, "plain", None, 0)
