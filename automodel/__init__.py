"""Regularisation that sets itself: Auto-Modeling (Jiang and Liu, JASA 2025) for PyTorch and Lightning."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from automodel.errors import AutomodelError, DivergenceError, InputError
from automodel.locations import install_finder

install_finder()

if TYPE_CHECKING:
    from automodel.estimation.regularizer import Regularizer
    from automodel.estimators.linear import AMLinearRegression
    from automodel.estimators.normal_means import AMNormalMeans
    from automodel.estimators.tabular import AMClassifier, AMRegressor
    from automodel.estimators.trees import AMDecisionTreeClassifier, AMDecisionTreeRegressor
    from automodel.imputation.record import Imputation
    from automodel.networks.callback.callback import AMCallback
    from automodel.networks.callback.huggingface import AMTrainerCallback as AMTrainerCallback
    from automodel.networks.datamodule import AMDataModule
    from automodel.networks.module import AMModule
    from automodel.runs.prediction.predictor import Predictor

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
    "AMTrainerCallback": "automodel.networks.callback.huggingface",
    "AMCallback": "automodel.networks.callback.callback",
    "AMDataModule": "automodel.networks.datamodule",
    "AMDecisionTreeClassifier": "automodel.estimators.trees",
    "AMDecisionTreeRegressor": "automodel.estimators.trees",
    "AMLinearRegression": "automodel.estimators.linear",
    "AMNormalMeans": "automodel.estimators.normal_means",
    "AMModule": "automodel.networks.module",
    "Imputation": "automodel.imputation.record",
    "Predictor": "automodel.runs.prediction.predictor",
    "Regularizer": "automodel.estimation.regularizer",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'automodel' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
