"""Decision trees that choose their own depth (S.13)."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from automodel.arrays import Array
from automodel.errors import check_integer
from automodel.estimators.common import check_rows, draw_seed
from automodel.imputation.engine import impute, impute_and_stack
from automodel.imputation.predictive import Categorical, Gaussian, Predictive
from automodel.imputation.splits import Plan, Split, folds_for

# An imputer then sees 63% of the rows, as a bootstrap sample does, and every row is out of the same number of bags.
FOLDS, RATIO = 3, 3.0
IMPUTER_DEPTHS = np.array([1, 2, 3, 4, 5, 6, 7, 8, 10, 13, 1000])


class _AMTree(BaseEstimator):
    """A decision tree whose depth, its λ, minimises its loss on the out-of-fold predictions of many other trees.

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

    def _fit(self, features: Any, labels: Array, target: Array, engine: Any, groups: ArrayLike | None) -> Self:
        check_integer("n_imputers", self.n_imputers, 1)
        check_rows(len(target), 3)
        folds, seed = folds_for(FOLDS, len(target), groups), draw_seed(self.random_state)
        plan = Plan(-(-self.n_imputers // folds), folds, (RATIO,), seed=seed)
        self.imputation_ = engine(target, plan, groups=groups, n_jobs=self.n_jobs)

        def grow(depth: int | None) -> Any:
            return self._tree(max_depth=depth, random_state=seed).fit(features, labels)

        depths = range(1, max(1, grow(None).get_depth()) + 1)
        self.future_losses_ = np.array([self._future_loss(grow(depth), features) for depth in depths])
        self.max_depth_ = depths[int(self.future_losses_.argmin())]
        self.estimator_ = grow(self.max_depth_)
        return self

    def _future_loss(self, tree: Any, features: Any) -> float:
        raise NotImplementedError

    def _checked(self, X: Any) -> Any:
        check_is_fitted(self)
        return validate_data(self, X, accept_sparse="csr", dtype=np.float32, reset=False)

    def predict(self, X: Any) -> Array:
        """As the tree in `estimator_` does."""
        features = self._checked(X)
        return self.estimator_.predict(features)

    @property
    def feature_importances_(self) -> Array:
        """Those of the tree in `estimator_`."""
        check_is_fitted(self)
        return self.estimator_.feature_importances_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class AMDecisionTreeClassifier(ClassifierMixin, _AMTree):
    __doc__ = _AMTree.__doc__
    _tree = DecisionTreeClassifier

    def fit(self, X: Any, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Rows with the same label in `groups` stay in one fold. `imputation_` numbers classes as in `classes_`."""
        features, labels = validate_data(self, X, y, accept_sparse="csr", dtype=np.float32)
        check_classification_targets(labels)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        return self._fit(features, labels, codes, partial(impute, partial(_predict_classes, features, codes)), groups)

    def _future_loss(self, tree: Any, features: Any) -> float:
        predicted = tree.predict_proba(features).argmax(axis=1)
        return float(1 - self.imputation_.predictions[np.arange(len(predicted)), predicted].mean())

    def predict_proba(self, X: Any) -> Array:
        """A column for each of `classes_`."""
        features = self._checked(X)
        return self.estimator_.predict_proba(features)


class AMDecisionTreeRegressor(RegressorMixin, _AMTree):
    __doc__ = _AMTree.__doc__
    _tree = DecisionTreeRegressor

    def fit(self, X: Any, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Rows with the same label in `groups` stay in one fold."""
        features, target = validate_data(self, X, y, accept_sparse="csr", dtype=np.float32, y_numeric=True)
        target = target.astype(np.float64)
        imputer, stack = partial(_predict_at_each_depth, features, target), partial(_at_best_depth, target)
        return self._fit(features, target, target, partial(impute_and_stack, imputer, stack), groups)

    def _future_loss(self, tree: Any, features: Any) -> float:
        return float(np.mean((tree.predict(features) - self.imputation_.predictions) ** 2))


def _unpruned(kind: Any, features: Any, target: Array, split: Split) -> Any:
    rows, counts = np.unique(split.current, return_counts=True)
    known = features[rows]
    return kind(random_state=split.seed).fit(known.tocsc() if sparse.issparse(known) else known, target[rows], counts)


def _predict_classes(features: Any, codes: Array, split: Split) -> Predictive:
    tree = _unpruned(DecisionTreeClassifier, features, codes, split)
    probabilities = np.zeros((len(split.held_out), codes.max() + 1), dtype=np.float32)
    probabilities[:, tree.classes_] = tree.predict_proba(features[split.held_out])
    return Categorical(probabilities)


def _predict_at_each_depth(features: Any, target: Array, split: Split) -> Predictive:
    tree = _unpruned(DecisionTreeRegressor, features, target, split)
    paths = tree.decision_path(features[split.held_out])
    nodes = paths.indices[np.minimum(paths.indptr[:-1, None] + IMPUTER_DEPTHS, paths.indptr[1:, None] - 1)]
    return Gaussian(tree.tree_.value[nodes, 0, 0], np.ones(len(nodes)))


def _at_best_depth(target: Array, rounds: Sequence[Gaussian]) -> list[Gaussian]:
    """Unpruned trees would pass their neighbours' noise into the future, and a deep tree would be paid to fit it."""
    best = np.sum([((one.mean - target[:, None]) ** 2).sum(axis=0) for one in rounds], axis=0).argmin()
    return [Gaussian.from_errors(one.mean[:, best].copy(), one.mean[:, best] - target) for one in rounds]
