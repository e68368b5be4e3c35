"""A predictor.json and an imputers.pt of format version 1 or 2, in today's form."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from automodel.arrays import Array
from automodel.errors import InputError
from automodel.uncertainty.conformal import RegionCalibration, threshold
from automodel.uncertainty.intervals import IntervalCalibration
from automodel.uncertainty.sets import SetCalibration

# These versions had no checksum, so their fields are checked one by one.
# A name with "?" may be absent, "*" stands for any name, and a list of one type may have any length.
NUMBER, SWITCH = int | float, bool | None
DESCRIPTION = {
    "architecture": {"_target_": str, "input_shape": [int], "outputs": int},
    **{"imputer_changes": {}, "inputs": {}, "classes": [str], "centre": NUMBER, "unit": NUMBER, "scale?": NUMBER},
}
PICTURE = {"shape": [int] * 3, "mean": NUMBER, "std": NUMBER}
QUANTITY = {"centre": NUMBER, "scale": NUMBER, "gaps": bool, "unit?": str, "markers?": [str], "limits?": [str]}
FIELDS_BY_KIND: dict[str, dict[str, Any]] = {
    "images": PICTURE,
    "pixels": PICTURE | {"brightest": NUMBER},
    "table": {
        "columns": [{"name": str, "kind": str}],
        **{"identifiers": [str], "dayfirst": SWITCH, "reading": {"dayfirst": SWITCH, "missing": [str]}},
        **{
            "ranges?": {"*": [NUMBER] * 2},
            "rules?": int,
            "layout?": {"header": bool, "columns": [str], "target": object},
        },
    },
    **{"number": QUANTITY, "date": QUANTITY, "category": {"levels": [str]}, "text": {"terms": [str]}},
}


def upgraded_description(about: dict[str, Any], path: Path) -> dict[str, Any]:
    """The content of the predictor.json at `path`. Its task was told by whether it had classes."""
    wrong = next(_wrong_fields(about, DESCRIPTION, ""), None)
    if wrong is None and about["architecture"]["outputs"] != (len(about["classes"]) or 1):
        wrong = "classes"
    if wrong is not None:
        raise InputError(f"{path} is damaged: {wrong.strip('.')} is missing or wrong. Restore it, or train again.")
    return {"scale": 0.0} | about | {"task": {"name": "classification" if about["classes"] else "regression"}}


def _wrong_fields(value: Any, form: Any, name: str) -> Iterator[str]:
    if not isinstance(value, type(form) if isinstance(form, dict | list) else form):
        yield name
    elif isinstance(form, list):
        if len(form) not in (1, len(value)):
            yield name
        for item in value:
            yield from _wrong_fields(item, form[0], name)
    elif isinstance(form, dict) and isinstance(value, dict):
        if "*" in form:
            form = dict.fromkeys(value, form["*"])
        elif value and name in (".inputs", ".inputs.columns"):
            form = form | FIELDS_BY_KIND.get(str(value.get("kind")), {"kind": ()})
        for key, inner in form.items():
            field = key if key in value else key.removesuffix("?")
            if field in value or field == key:
                yield from _wrong_fields(value.get(field, ...), inner, f"{name}.{field}")
    elif isinstance(value, float) and not math.isfinite(value):
        yield name


def former_regions(about: Mapping[str, Any], rest: Mapping[str, Any]) -> RegionCalibration | None:
    """Version 1 kept sorted `scores` in the place of `regions`, and so did a run that it began."""
    if not len(rest.get("scores", ())):
        return None
    return (_OneThreshold if about["classes"] else _OneWidth)(rest["scores"].numpy())


@dataclass(frozen=True)
class _OneThreshold(RegionCalibration):
    scores: Array  # minus the probability of each given label

    covers = staticmethod(SetCalibration.covers)

    def region(self, values: Array, level: float, features: Any = None) -> Array:
        return values >= -threshold(self.scores, level)


@dataclass(frozen=True)
class _OneWidth(RegionCalibration):
    scores: Array  # absolute residuals

    covers = staticmethod(IntervalCalibration.covers)

    def region(self, values: Array, level: float, features: Any = None) -> Array:
        return values[:, None] + threshold(self.scores, level) * np.array([-1, 1])
