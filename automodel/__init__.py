"""Regularisation that sets itself: Auto-Modeling (Jiang and Liu, JASA 2025) for PyTorch and Lightning."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from automodel.compat.names import OldNames
from automodel.errors import AutomodelError, DivergenceError, InputError
from automodel.locations import ConfigFinder

# They go first, or they would lose to a stale folder of the same name.
sys.meta_path[:0] = [ConfigFinder(), OldNames()]

if TYPE_CHECKING:
    from automodel.estimation.regularizer import Regularizer
    from automodel.estimators.linear import AMLinearRegression
    from automodel.estimators.normal_means import AMNormalMeans
    from automodel.estimators.tabular import AMClassifier, AMRegressor
    from automodel.estimators.trees import AMDecisionTreeClassifier, AMDecisionTreeRegressor
    from automodel.imputation.record import Imputation
    from automodel.integrations.huggingface import AMTrainerCallback as AMTrainerCallback
    from automodel.integrations.lightning.callback.callback import AMCallback
    from automodel.integrations.lightning.datamodule import AMDataModule
    from automodel.integrations.lightning.module import AMModule
    from automodel.serving.predictor import Predictor

# Without AMTrainerCallback, which needs an extra, so that `from automodel import *` always works.
__all__ = [
    "AMCallback",
    "AMClassifier",
    "AMDataModule",
    "AMDecisionTreeClassifier",
    "AMDecisionTreeRegressor",
    "AMLinearRegression",
    "AMModule",
    "AMNormalMeans",
    "AMRegressor",
    "AutomodelError",
    "DivergenceError",
    "Imputation",
    "InputError",
    "Predictor",
    "Regularizer",
]

# Loaded on first use, so that a program pays only for the libraries that it needs.
_HOMES = {
    "AMClassifier": "automodel.estimators.tabular",
    "AMRegressor": "automodel.estimators.tabular",
    "AMTrainerCallback": "automodel.integrations.huggingface",
    "AMCallback": "automodel.integrations.lightning.callback.callback",
    "AMDataModule": "automodel.integrations.lightning.datamodule",
    "AMDecisionTreeClassifier": "automodel.estimators.trees",
    "AMDecisionTreeRegressor": "automodel.estimators.trees",
    "AMLinearRegression": "automodel.estimators.linear",
    "AMNormalMeans": "automodel.estimators.normal_means",
    "AMModule": "automodel.integrations.lightning.module",
    "Imputation": "automodel.imputation.record",
    "Predictor": "automodel.serving.predictor",
    "Regularizer": "automodel.estimation.regularizer",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'automodel' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
