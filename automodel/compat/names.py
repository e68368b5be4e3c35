"""Modules that have moved since a release. Programs and pickles hold the old names, so those still import."""

from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "estimators.mixture": "estimators.normal_means.mixture",
    "imputation.cache": "imputation.execution.cache",
    "imputation.choice": "selection.chooser",
    "imputation.cluster": "imputation.execution.cluster",
    "networks": "integrations.lightning",
    "networks.callback": "integrations.lightning.callback",
    "networks.callback.callback": "integrations.lightning.callback.callback",
    "networks.callback.huggingface": "integrations.huggingface",
    "networks.datamodule": "integrations.lightning.datamodule",
    "networks.module": "integrations.lightning.module",
    "prediction": "serving",
    "prediction.predictor": "serving.predictor",
    "prediction.stored": "serving.stored",
    "runs.prediction": "serving",
    "runs.prediction.predictor": "serving.predictor",
    "runs.prediction.stored": "serving.stored",
    "training": "integrations.lightning",
    "training.callback": "integrations.lightning.callback.callback",
    "training.datamodule": "integrations.lightning.datamodule",
    "training.module": "integrations.lightning.module",
}


class OldNames(MetaPathFinder, Loader):
    """Imports each old name as the module that took its place."""

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, name = fullname.partition(".")
        return ModuleSpec(fullname, self, is_package=True) if package == "automodel" and name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        # A stand-in with the same contents, so that importing its old children leaves the new package as it is.
        moved = import_module(f"automodel.{MOVED[module.__name__.partition('.')[2]]}")
        vars(module).update({name: value for name, value in vars(moved).items() if not name.startswith("__")})
