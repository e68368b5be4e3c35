"""Linear regression that sets its own penalty, above all for more columns than rows."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, stats
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from automodel.arrays import Array
from automodel.compat.pickles import linear_state
from automodel.errors import InputError, check_choice, check_number
from automodel.estimators.common import RECIPES, CountedRows, draw_seed
from automodel.estimators.inputs import LARGEST, as_numbers, check_column_order, column_labels, complete_target
from automodel.estimators.linear.paper import fit_paper
from automodel.estimators.linear.paths import PATHS
from automodel.estimators.linear.problem import SMALLEST_SCALE, LinearFit, LinearProblem
from automodel.estimators.linear.stacked import fit_stacked
from automodel.imputation.predictive import Gaussian
from automodel.imputation.splits import Plan, folds_for
from automodel.uncertainty.intervals import IntervalCalibration

FOLDS = 5
ONE_ROUND_FROM = 500  # rows, from which the luck of the folds no longer matters
DENSE_UP_TO = {"fast": 1_000_000, "paper": 25_000_000}  # numbers in a sparse matrix, zeros included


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
        intervals_: What `predict_interval` rests on. None under the paper's recipe, whose interval is ± z·`sigma_`.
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

    def fit(
        self, X: Any, y: ArrayLike, groups: ArrayLike | None = None, *, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Fit to dense or sparse rows.

        Args:
            X: The features.
            y: The target.
            groups: Rows with the same label stay in one fold. By default, rows with the same features do.
            sample_weight: How much each row counts, in the fit, the choice of penalty and the intervals.
        """
        check_choice("recipe", self.recipe, RECIPES)
        check_choice("per", self.per, ("model", "weight"))
        if self.penalty is not None:
            check_choice("penalty", self.penalty, PATHS)
        self._columns, y = column_labels(X), complete_target(y, "value")
        X, values = validate_data(self, X, y, accept_sparse="csr", dtype=(np.float64, np.float32))
        features, target = self._in_working_form(X), as_numbers(values)
        if max(float(features.max()), -float(features.min())) > LARGEST:
            raise InputError("The data holds values too large to square. Rescale it.")
        rows = CountedRows.of(features, target, groups, sample_weight)

        fit = self._fit(rows)
        self.coef_, self.intercept_, self.sigma_ = fit.slopes, fit.intercept, fit.sigma
        self.imputation_, self.intervals_, self._freedom = fit.imputation, None, np.inf
        if fit.leverage is not None:
            options: dict[str, Any] = {"weights": rows.weights, "groups": rows.groups, "leverage": fit.leverage}
            self.intervals_ = IntervalCalibration.fit(fit.imputation.predictions, rows.target, rows.features, **options)
        if not rows.counted.all():
            means = features[~rows.counted] @ self.coef_ + self.intercept_
            others = Gaussian(means, np.full(len(means), max(self.sigma_, SMALLEST_SCALE)))
            self.imputation_ = self.imputation_.with_uncounted_rows(rows.counted, others, target)
        return self

    def _in_working_form(self, features: Any) -> Any:
        if not sparse.issparse(features):
            return features
        if features.shape[0] * features.shape[1] <= DENSE_UP_TO[self.recipe]:
            return features.toarray()
        if self.recipe == "paper":
            raise InputError('recipe="paper" needs dense data, and this matrix is too large. Use recipe="fast".')
        return _canonical(features)

    def _fit(self, rows: CountedRows) -> LinearFit:
        folds, seed = folds_for(FOLDS, len(rows.target), rows.groups), draw_seed(self.random_state)
        penalties = [self.penalty] if self.penalty else ["l1"] if self.recipe == "paper" else list(PATHS)
        problem = LinearProblem(rows.features, rows.target, rows.weights, rows.groups, penalties, self.per, self.n_jobs)
        if self.recipe == "paper":
            return fit_paper(problem, Plan(5, folds, (0.1, 0.2, 0.3, 0.5), seed=seed))
        return fit_stacked(problem, Plan(1 if len(rows.target) >= ONE_ROUND_FROM else 2, folds, (1.0,), seed=seed))

    def _checked(self, X: Any) -> Any:
        check_is_fitted(self)
        features = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        check_column_order(self._columns, X)
        return features

    def predict(self, X: Any) -> Array:
        """The mean of y for each row."""
        return self._checked(X) @ self.coef_ + self.intercept_

    def predict_interval(self, X: Any, level: float = 0.95) -> Array:
        """The lower and upper end, in two columns, of an interval that holds a new y with probability `level`.

        Its width and skew follow the prediction, and it widens for a row that is far from the training data.
        """
        check_number("level", level, positive=True, below=1)
        features = self._checked(X)
        means = features @ self.coef_ + self.intercept_
        if self.intervals_ is None:
            return means[:, None] + stats.t.ppf((1 + level) / 2, self._freedom) * self.sigma_ * np.array([-1, 1])
        return self.intervals_.region(means, level, _canonical(features) if sparse.issparse(features) else features)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(linear_state(state))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _canonical(matrix: Any) -> Any:
    """With one entry for each cell. The user's matrix is left as it is."""
    matrix = sparse.csr_array(matrix, copy=not matrix.has_canonical_format)
    matrix.sum_duplicates()
    return matrix
