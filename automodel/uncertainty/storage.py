"""Calibrations as plain named arrays, which any file format can hold without running code."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from automodel.arrays import Array
from automodel.uncertainty.conformal import RegionCalibration
from automodel.uncertainty.forest import Forest
from automodel.uncertainty.intervals import IntervalCalibration
from automodel.uncertainty.leverage import Leverage
from automodel.uncertainty.sets import SetCalibration
from automodel.uncertainty.several import LabelSets, SeveralIntervals
from automodel.uncertainty.spread import Spread

PARTS: dict[str, type] = {
    "sets": SetCalibration,
    "intervals": IntervalCalibration,
    "label_sets": LabelSets,
    "several_intervals": SeveralIntervals,
    "spread": Spread,
    "forest": Forest,
    "leverage": Leverage,
}


def to_arrays(calibration: RegionCalibration) -> dict[str, Array]:
    """Every field under a dotted name, such as "intervals.spread.knots"."""
    return _flatten({name: calibration for name, kind in PARTS.items() if isinstance(calibration, kind)})


def from_arrays(arrays: Mapping[str, Array]) -> RegionCalibration:
    """The inverse of `to_arrays`. A missing or unknown name raises KeyError or TypeError."""
    calibration = next(iter(_nest(arrays).values()), None)
    if not isinstance(calibration, RegionCalibration):
        raise KeyError("no sets or intervals")
    return calibration


def _flatten(fields: Mapping[str, Any]) -> dict[str, Array]:
    arrays: dict[str, Array] = {}
    for name, value in fields.items():
        if value is not None and name in PARTS:
            arrays |= {f"{name}.{inner}": array for inner, array in _flatten(vars(value)).items()}
        elif name == "parts":
            arrays |= {
                f"{at}.{inner}": array for at, part in enumerate(value) for inner, array in to_arrays(part).items()
            }
        elif value is not None:
            arrays[name] = np.array(value)
    return arrays


def _nest(arrays: Mapping[str, Array]) -> dict[str, Any]:
    fields = {name: array if array.ndim else array.item() for name, array in arrays.items() if "." not in name}
    parts = {}
    for part in {name.partition(".")[0] for name in arrays if "." in name}:
        inner = {name.partition(".")[2]: array for name, array in arrays.items() if name.startswith(f"{part}.")}
        if part.isdigit():
            parts[int(part)] = from_arrays(inner)
        else:
            fields[part] = PARTS[part](**_nest(inner))
    return fields | ({"parts": tuple(parts[at] for at in range(len(parts)))} if parts else {})
