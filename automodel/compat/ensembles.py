"""The table model of version 2, in run folders and in pickles. It had one class for all links, and one for targets."""

import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn


def todays_arrays(arrays: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
    """An ensemble's `state_dict` of any version, as it would be written now."""
    if "seen" not in arrays:
        return arrays
    classes, count = len(arrays["seen"]) > 1, len(arrays["weights"])
    new = {}
    for key, array in arrays.items():
        group, _, rest = key.partition(".")
        if group == "links":
            index, _, field = rest.partition(".")
            kind = "softmax" if classes else "exponential" if arrays[f"links.{index}.sign"] else "linear"
            if kind == "exponential" or field in ("scale", "shift"):
                new[f"links.{kind}_{index}.{field}"] = array
        elif group not in ("link", "seen"):
            new[key if classes else key.replace("models.forest_", "models.trees_")] = array
    if classes:
        last = {"scale": arrays["link.scale"], "shift": arrays["link.shift"], "seen": arrays["seen"]}
        return new | {f"links.classes_{count}.{field}": array for field, array in last.items()}
    bounds = {"lowest": -math.inf, "highest": math.inf}
    return new | {f"links.numbers_{count}.{end}": arrays["link.scale"].new_tensor(at) for end, at in bounds.items()}


def pickled_arrays(ensemble: nn.Module) -> dict[str, Tensor]:
    """The arrays from which an unpickled ensemble must be built anew. None are needed if it is today's."""
    return ensemble.state_dict() if hasattr(ensemble, "seen") else {}


def todays_target(state: Mapping[str, Any]) -> tuple[type, dict[str, Any]]:
    """The class and the fields that take the place of a pickled `Target`."""
    from automodel.estimators.tabular.targets import Classes, Number  # Those import this module.

    if len(state["seen"]) > 1:
        return Classes, vars(Classes(state["seen"]))
    return Number, vars(Number(state["centre"], state["unit"]))
