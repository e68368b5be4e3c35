"""The attributes of an object that an earlier release pickled, turned into today's. Today's pass unchanged."""

from typing import Any

import numpy as np

State = dict[str, Any]

RENAMED = {
    "_targets": "targets",
    "_rounds": "rounds",
    "_cached_seconds": "cached_seconds",
    "_models": "models",
    "_posterior": "label_posterior",
}


def imputation_state(state: State) -> State:
    """A posterior that was stored is kept. Otherwise today's model of wrong labels judges the stored predictions."""
    state = {RENAMED.get(name, name): value for name, value in state.items() if name != "version"}
    if (posterior := state.get("label_posterior")) is not None and vars(posterior).get("suspicion") is None:
        object.__setattr__(posterior, "suspicion", posterior.doubt)  # It is frozen.
    return state


def linear_state(state: State) -> State:
    """Version 1 kept no names of columns, and its intervals were Student's."""
    return {"_columns": None, "intervals_": None} | state if "coef_" in state else state


def tree_state(state: State) -> State:
    """Version 1 kept no names of columns."""
    return {"_columns": None} | state if "estimator_" in state else state


def normal_means_state(state: State) -> State:
    """Version 1 widened no atom, and did not remember σ."""
    unwidened = {"_resolution": 0.0, "_stray": np.inf, "_fitted": (None, 1.0), "_widths": np.zeros(1)}
    return unwidened | state if "atoms_" in state else state
