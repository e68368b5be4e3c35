"""Decision trees that choose their own depth (S.13)."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor
from sklearn.utils.validation import check_is_fitted, validate_data

from automodel.arrays import Array
from automodel.compat.pickles import tree_state
from automodel.errors import check_integer
from automodel.estimators.common import CountedRows, draw_seed
from automodel.estimators.inputs import as_classes, as_numbers, check_column_order, column_labels, complete_target
from automodel.imputation.engine import impute, impute_and_stack
from automodel.imputation.predictive import Categorical, Gaussian, Predictive
from automodel.imputation.splits import Plan, Split, folds_for

# An imputer then sees 63% of the rows, as a bootstrap sample does, and every row is out of the same number of bags.
FOLDS, RATIO = 3, 3.0
IMPUTER_DEPTHS = np.array([1, 2, 3, 4, 5, 6, 7, 8, 10, 13, 1000])
INPUTS = {"accept_sparse": "csr", "dtype": np.float32, "ensure_all_finite": "allow-nan"}


class _AMTree(BaseEstimator):
    """A decision tree whose depth, its λ, minimises its loss on the out-of-fold predictions of many other trees.

    Dense features may hold NaN for missing values.

    Args:
        n_imputers: About how many trees impute the future.
        random_state: Decides the folds and breaks ties between splits, as in scikit-learn.
        n_jobs: How many imputers to fit at once, as in joblib. It does not change the result.

    Attributes:
        max_depth_: The chosen depth.
        estimator_: The scikit-learn tree of that depth, for `plot_tree` and the like.
        future_losses_: The loss on the future at each depth from 1.
        imputation_: The out-of-fold predictions and their diagnostics, such as `qq_plot()`.
    """

    _tree: Any

    def __init__(self, n_imputers: int = 200, *, random_state: Any = None, n_jobs: int | None = None) -> None:
        self.n_imputers = n_imputers
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _training_data(self, X: Any, y: ArrayLike, what: str) -> tuple[Any, Array]:
        self._columns = column_labels(X)
        features, target = validate_data(self, X, complete_target(y, what), **INPUTS)
        return _with_short_indices(features), target

    def _fit(self, rows: CountedRows, features: Any, labels: Array, target: Array, engine: Any) -> Self:
        """`labels` are the user's, and `target` has an index for each class. Both include the rows of no weight."""
        check_integer("n_imputers", self.n_imputers, 1)
        folds, seed = folds_for(FOLDS, len(rows.target), rows.groups), draw_seed(self.random_state)
        plan = Plan(-(-self.n_imputers // folds), folds, (RATIO,), seed=seed)
        self.imputation_ = engine(rows.target, plan, groups=rows.groups, n_jobs=self.n_jobs)
        weights = np.zeros(len(target))
        weights[rows.counted] = rows.weights

        def grow(depth: int | None) -> Any:
            return self._tree(max_depth=depth, random_state=seed).fit(features, labels, weights)

        depths = range(1, max(1, grow(None).get_depth()) + 1)
        losses = (self._future_losses(grow(depth), rows.features) for depth in depths)
        self.future_losses_ = np.array([np.average(loss, weights=rows.weights) for loss in losses])
        self.max_depth_ = depths[int(self.future_losses_.argmin())]
        self.estimator_ = grow(self.max_depth_)
        if not rows.counted.all():
            others = self._predictive(features[~rows.counted])
            self.imputation_ = self.imputation_.with_uncounted_rows(rows.counted, others, target)
        return self

    def _future_losses(self, tree: Any, features: Any) -> Array:
        raise NotImplementedError

    def _predictive(self, features: Any) -> Predictive:
        raise NotImplementedError

    def _checked(self, X: Any) -> Any:
        check_is_fitted(self)
        features = validate_data(self, X, reset=False, **INPUTS)
        check_column_order(self._columns, X)
        return _with_short_indices(features)

    def predict(self, X: Any) -> Array:
        """As the tree in `estimator_` does."""
        features = self._checked(X)
        return self.estimator_.predict(features)

    @property
    def feature_importances_(self) -> Array:
        """Those of the tree in `estimator_`."""
        check_is_fitted(self)
        return self.estimator_.feature_importances_

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(tree_state(state))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        return tags


class AMDecisionTreeClassifier(ClassifierMixin, _AMTree):
    __doc__ = _AMTree.__doc__
    _tree = DecisionTreeClassifier

    def fit(
        self, X: Any, y: ArrayLike, groups: ArrayLike | None = None, *, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Rows with the same label in `groups` stay in one fold; by default, rows with the same features do.

        `sample_weight` counts in every tree and in the choice of depth.
        """
        features, labels = self._training_data(X, y, "label")
        self.classes_, codes = as_classes(labels)
        rows = CountedRows.of(features, codes, groups, sample_weight)
        self._fit(rows, features, labels, codes, partial(impute, partial(_predict_classes, rows, len(self.classes_))))
        self.imputation_ = replace(self.imputation_, class_names=self.classes_)
        return self

    def _future_losses(self, tree: Any, features: Any) -> Array:
        predicted = tree.predict_proba(features).argmax(axis=1)
        return 1 - self.imputation_.predictions[np.arange(len(predicted)), predicted]

    def _predictive(self, features: Any) -> Predictive:
        return Categorical(self.estimator_.predict_proba(features).astype(np.float32))

    def predict_proba(self, X: Any) -> Array:
        """A column for each of `classes_`."""
        features = self._checked(X)
        return self.estimator_.predict_proba(features)


class AMDecisionTreeRegressor(RegressorMixin, _AMTree):
    __doc__ = _AMTree.__doc__
    _tree = DecisionTreeRegressor

    def fit(
        self, X: Any, y: ArrayLike, groups: ArrayLike | None = None, *, sample_weight: ArrayLike | None = None
    ) -> Self:
        """The arguments are those of `AMDecisionTreeClassifier.fit`."""
        features, target = self._training_data(X, y, "value")
        target = as_numbers(target)
        rows = CountedRows.of(features, target, groups, sample_weight)
        imputer, stack = partial(_predict_at_each_depth, rows), partial(_at_best_depth, rows)
        return self._fit(rows, features, target, target, partial(impute_and_stack, imputer, stack))

    def _future_losses(self, tree: Any, features: Any) -> Array:
        return (tree.predict(features) - self.imputation_.predictions) ** 2

    def _predictive(self, features: Any) -> Predictive:
        errors = self.imputation_.predictions - self.imputation_.targets
        return Gaussian.from_errors(self.estimator_.predict(features), errors)


def _with_short_indices(features: Any) -> Any:
    """scikit-learn's trees refuse 64-bit indices, which a sparse array gets from NumPy's default integers."""
    if not sparse.issparse(features):
        return features
    # Unlike the array, the matrix takes the shortest indices that will do.
    return sparse.csr_matrix((features.data, features.indices, features.indptr), features.shape)


def _unpruned(kind: Any, rows: CountedRows, split: Split) -> Any:
    drawn, counts = np.unique(split.current, return_counts=True)
    known = rows.features[drawn]
    known = known.tocsc() if sparse.issparse(known) else known
    return kind(random_state=split.seed).fit(known, rows.target[drawn], counts * rows.weights[drawn])


def _predict_classes(rows: CountedRows, classes: int, split: Split) -> Predictive:
    tree = _unpruned(DecisionTreeClassifier, rows, split)
    probabilities = np.zeros((len(split.held_out), classes), dtype=np.float32)
    probabilities[:, tree.classes_] = tree.predict_proba(rows.features[split.held_out])
    return Categorical(probabilities)


def _predict_at_each_depth(rows: CountedRows, split: Split) -> Predictive:
    tree = _unpruned(DecisionTreeRegressor, rows, split)
    paths = tree.decision_path(rows.features[split.held_out])
    nodes = paths.indices[np.minimum(paths.indptr[:-1, None] + IMPUTER_DEPTHS, paths.indptr[1:, None] - 1)]
    return Gaussian(tree.tree_.value[nodes, 0, 0], np.ones(len(nodes)))


def _at_best_depth(rows: CountedRows, rounds: Sequence[Gaussian]) -> list[Gaussian]:
    """Unpruned trees would pass their neighbours' noise into the future, and a deep tree would be paid to fit it."""
    target, weights = rows.target, rows.weights
    best = np.sum([weights @ (one.mean - target[:, None]) ** 2 for one in rounds], axis=0).argmin()
    means = [one.mean[:, best].copy() for one in rounds]
    return [Gaussian.from_errors(mean, np.sqrt(weights) * (mean - target)) for mean in means]
