"""The model for tables: networks, a kernel model and trees, fitted on the same folds and averaged."""

from automodel.estimators.tabular.estimators import AMClassifier, AMRegressor

__all__ = ["AMClassifier", "AMRegressor"]
