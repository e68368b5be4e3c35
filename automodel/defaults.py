"""The defaults of the Python classes, which are those of the command line: `configs/` holds the one copy."""

from typing import Any

import yaml

from automodel.locations import CONFIG_FOLDER


def _read(name: str) -> dict[str, Any]:
    return yaml.safe_load((CONFIG_FOLDER / name).read_text(encoding="utf-8"))


_FAST = _read("recipe/fast.yaml")
METHOD = _read("method/am.yaml")
ENSEMBLE, MLP = _read("model/ensemble.yaml"), _read("model/mlp.yaml")
HEADS = _read("model/heads.yaml")
RECIPE: dict[str, Any] = _FAST["recipe"]
IMPUTATION: dict[str, Any] = _FAST["imputation"]
IMPUTER: dict[str, Any] = IMPUTATION["imputer"]
