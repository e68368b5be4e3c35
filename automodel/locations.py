"""Modules that are not where their name says: those that have moved since a release, and a checkout's configs.

Programs and pickles hold the old names, so each of them imports the module that took its place.
"""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

_PACKAGE = Path(__file__).parent
CONFIG_MODULE = "automodel.configs"
# Inside an installed package, and beside the package in a checkout.
CONFIG_FOLDER = _PACKAGE / "configs" if (_PACKAGE / "configs/train.yaml").is_file() else _PACKAGE.parent / "configs"

MOVED = {
    "estimators.mixture": "estimators.normal_means.mixture",
    "imputation.cache": "imputation.execution.cache",
    "imputation.cluster": "imputation.execution.cluster",
    "prediction": "runs.prediction",
    "prediction.predictor": "runs.prediction.predictor",
    "prediction.stored": "runs.prediction.stored",
    "training": "networks",
    "training.callback": "networks.callback.callback",
    "training.datamodule": "networks.datamodule",
    "training.module": "networks.module",
}


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if fullname == CONFIG_MODULE:
            return spec_from_file_location(fullname, CONFIG_FOLDER / "__init__.py")
        package, _, name = fullname.partition(".")
        return ModuleSpec(fullname, self, is_package=True) if package == "automodel" and name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        # A stand-in with the same contents, so that importing its old children leaves the new package as it is.
        moved = import_module(f"automodel.{MOVED[module.__name__.partition('.')[2]]}")
        vars(module).update({name: value for name, value in vars(moved).items() if not name.startswith("__")})


def install_finder() -> None:
    """Let `import` find these modules. It goes first, or it would lose to a stale folder of the same name."""
    sys.meta_path.insert(0, _Finder())
