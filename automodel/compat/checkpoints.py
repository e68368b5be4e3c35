"""The state of λ as earlier releases saved it, in today's form."""

from collections.abc import Mapping
from typing import Any


def todays_learner_state(state: Mapping[str, Any]) -> Mapping[str, Any]:
    """Version 1 applied λ in full, drew weights toward zero, and had a floor of height 0 or 1."""
    if state.get("version") != 1:
        return state
    had_floor = any(bool(saved[0] > 0) for saved in state["states"].values())
    added = {"multiple": 1.0, "floor_height": float(had_floor), "tables": [], "anchors": {}}
    return {**state, **added, "version": 2, "layout": {**state["layout"], "toward": "zero"}}


def todays_callback_state(state: Mapping[str, Any]) -> Mapping[str, Any]:
    """Version 1 neither steered nor followed trials, so its run goes on as it was."""
    if state["version"] > 2 or (state["version"] == 2 and state["amount"]["kind"] != "version 1"):
        return state
    added = {"amount": {"kind": "as saved"}, "training_loss": [0.0, 0]}
    return {**state, **added, "version": 3, "regularizer": todays_learner_state(state["regularizer"])}
