"""Linear regression that sets its own penalty, above all for more columns than rows."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, stats
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from automodel.arrays import Array
from automodel.errors import InputError, check_choice, check_number
from automodel.estimators.common import RECIPES, check_rows, draw_seed
from automodel.estimators.linear.paths import PATHS
from automodel.estimators.linear.recipes import LinearProblem, fit_paper, fit_stacked
from automodel.imputation.splits import Plan, folds_for

FOLDS = 5


class AMLinearRegression(RegressorMixin, BaseEstimator):
    """Minimises ‖y − Xβ‖² / 2n + Σ λ|β| or Σ λβ² on standardised data, with no λ to choose.

    Args:
        penalty: "l1" or "l2". By default the fast recipe stacks both, and the paper's uses L1.
        per: One λ for the whole "model", or for each "weight".
        recipe: "fast" averages the penalties' paths by their out-of-fold likelihood. "paper" is Section 5.2.
        random_state: Decides the folds, as in scikit-learn.
        n_jobs: How many imputers to fit at once, as in joblib. It does not change the result.

    Attributes:
        coef_: The coefficients, in the data's own units.
        intercept_: The intercept.
        sigma_: The standard deviation of the error on a new row.
        imputation_: The out-of-fold predictions and their diagnostics, such as `qq_plot()`.
    """

    def __init__(
        self,
        penalty: str | None = None,
        *,
        per: str = "model",
        recipe: str = "fast",
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.penalty = penalty
        self.per = per
        self.recipe = recipe
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Rows with the same label in `groups` stay in one fold. A sparse `X` is made dense."""
        check_choice("recipe", self.recipe, RECIPES)
        check_choice("per", self.per, ("model", "weight"))
        if self.penalty is not None:
            check_choice("penalty", self.penalty, PATHS)
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64, y_numeric=True)
        features, target = X.toarray() if sparse.issparse(X) else X, np.asarray(y, dtype=np.float64)
        check_rows(len(target), 3)
        if max(np.abs(features).max(), np.abs(target).max()) > 1e150:
            raise InputError("The data holds values too large to square. Rescale it.")

        folds, seed = folds_for(FOLDS, len(target), groups), draw_seed(self.random_state)
        penalties = [self.penalty] if self.penalty else ["l1"] if self.recipe == "paper" else list(PATHS)
        problem = LinearProblem(np.ascontiguousarray(features), target, penalties, self.per, groups, self.n_jobs)
        if self.recipe == "paper":
            fit = fit_paper(problem, Plan(5, folds, (0.1, 0.2, 0.3, 0.5), seed=seed))
        else:
            fit = fit_stacked(problem, Plan(2, folds, (1.0,), seed=seed))
        self.coef_, self.intercept_, self.sigma_, self.imputation_ = (
            fit.slopes,
            fit.intercept,
            fit.sigma,
            fit.imputation,
        )
        self._freedom = np.inf if self.recipe == "paper" else len(target) - 1
        return self

    def predict(self, X: Any) -> Array:
        """The mean of y for each row."""
        check_is_fitted(self)
        return validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False) @ self.coef_ + self.intercept_

    def predict_interval(self, X: Any, level: float = 0.95) -> Array:
        """The lower and upper end, in two columns, of an interval that holds a new y with probability `level`."""
        check_number("level", level, positive=True, below=1)
        return self.predict(X)[:, None] + stats.t.ppf((1 + level) / 2, self._freedom) * self.sigma_ * np.array([-1, 1])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
