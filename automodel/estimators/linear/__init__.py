"""Linear regression that sets its own penalty."""

from automodel.estimators.linear.regression import AMLinearRegression

__all__ = ["AMLinearRegression"]
