"""The model for tables as two scikit-learn estimators."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Tags, check_array, check_consistent_length
from sklearn.utils.validation import check_is_fitted, validate_data

from automodel.arrays import Array
from automodel.data.labels import MAX_CLASSES
from automodel.data.tables.encoding import MAX_NUMBERS
from automodel.data.tables.frames import LearntFrame, learn_frame
from automodel.data.text import listed
from automodel.errors import InputError
from automodel.estimators.common import check_rows, draw_seed
from automodel.estimators.inputs import (
    as_classes,
    as_flags,
    as_numbers,
    check_column_order,
    column_labels,
    complete_target,
    is_texts,
    read_targets,
    several_targets,
)
from automodel.estimators.tabular.ensemble import fit_ensemble
from automodel.estimators.tabular.networks import NetworkOptions
from automodel.estimators.tabular.targets import TARGETS
from automodel.estimators.tabular.texts import TextModel
from automodel.fitting.heads.imputing import AnyEncoder, check_encoder
from automodel.fitting.heads.targets import as_columns
from automodel.fitting.tasks import TASKS, make_task, task_for
from automodel.imputation.splits import check_groups
from automodel.imputation.times import time_ranks
from automodel.imputation.weights import check_weights
from automodel.models.ensemble.devices import find_device
from automodel.uncertainty.conformal import RegionCalibration

TEXT = "text"  # the name of the column that a list of strings is


class _TableEstimator(BaseEstimator):
    _task_name: str
    encoder: AnyEncoder | None = None
    _columns = None
    _text_model: TextModel | None = None

    def __init__(
        self,
        random_state: Any = None,
        n_jobs: int | None = None,
        device: str = "auto",
        encoder: AnyEncoder | None = None,
    ) -> None:
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.device = device
        self.encoder = encoder

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.sparse = True
        tags.target_tags.multi_output = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "imputation_")

    def _learn_columns(
        self, X: Any, targets: Array, names: Array, weights: ArrayLike | None, groups: Any, order: Any
    ) -> tuple[LearntFrame, Array, Array | None]:
        """The encoded rows, their weights and their times. Rows without weight have no say in the encoding either."""
        frame, self._columns = self._frame(X, reset=True), column_labels(X)
        check_consistent_length(frame, targets)
        weights = check_weights(weights, len(targets))
        check_rows(int(np.count_nonzero(weights)), 3)
        groups = None if groups is None else check_groups(groups, len(targets))
        order = None if order is None else time_ranks(order, len(targets))
        titles, texts = list(map(str, names)), [TEXT] * is_texts(X)
        learnt = learn_frame(frame, targets, weights, groups, titles, texts, task=self._task_name, order=order)
        self._labels, self._encoding, self.column_kinds_ = frame.columns, learnt.encoding, dict(learnt.encoding.kinds)
        if not self._encoding.columns:
            raise InputError(
                f"X has no column to learn from: {self.column_kinds_}. "
                "If one is of use, give it a numeric or a category dtype. Texts may be passed as a list of strings."
            )
        for message in learnt.warnings:
            warnings.warn(message, stacklevel=3)
        return learnt if groups is None else replace(learnt, groups=groups), weights, order

    def _frame(self, X: Any, reset: bool) -> pd.DataFrame:
        table = X.to_pandas() if hasattr(X, "to_pandas") else X
        if is_texts(table):
            table = pd.DataFrame({TEXT: list(table)}, dtype=object)
        if sparse.issparse(table) and math.prod(table.shape) > MAX_NUMBERS:
            raise InputError(f"X is too large to make dense, at {table.shape}. Reduce it first, as TruncatedSVD does.")
        if isinstance(table, pd.DataFrame):
            if table.empty or any(dtype.kind == "c" for dtype in table.dtypes):
                check_array(table)  # for its message
        else:
            table = table.toarray() if sparse.issparse(table) else table
            # Objects, so that numbers beside words stay numbers.
            kind = object if isinstance(table, list | tuple) else None
            table = check_array(table, dtype=kind, ensure_all_finite=False, estimator=self, input_name="X")
        validate_data(self, table, reset=reset, skip_check_array=True)
        return pd.DataFrame(table, copy=False).infer_objects().reset_index(drop=True)

    def _fit(
        self, rows: LearntFrame, targets: Array, names: Array, weights: Array, order: Array | None
    ) -> RegionCalibration:
        """`names` are those of the classes or of several targets. Returns what makes sets or intervals."""
        options, outputs = NetworkOptions(device=find_device(self.device)), max(len(names), 1)
        shared: dict[str, Any] = {"seed": draw_seed(self.random_state), "groups": rows.groups, "order": order}
        encoder, self._text_model = check_encoder(self.encoder), None
        if encoder is not None and not rows.texts:
            raise InputError(
                f"encoder={encoder!r} is for text, and X has none: {self.column_kinds_}. Leave it out, or pass the "
                "texts as a list of strings."
            )
        is_all_text = len(rows.texts) == len(rows.encoding.columns)
        if encoder is not None or is_all_text:
            text_model = TextModel.fit(
                encoder, rows, targets, self._task_name, outputs, weights, options.device, **shared
            )
            self._text_model, heads = text_model, text_model.heads
        if is_all_text:
            self.model_weights_, self.choices_, imputation = heads.model_weights, {}, heads.imputation
            disagreement = 0.0
        else:
            shared |= {"task": self._task_name, "weights": weights, "fold_features": rows.fold_features}
            fitted = fit_ensemble(rows.features, targets, outputs, options, n_jobs=self.n_jobs, **shared)
            self._model, self._target, disagreement = fitted.model, fitted.target, fitted.disagreement
            self.model_weights_, self.choices_, imputation = fitted.model_weights, fitted.choices, fitted.imputation
            if encoder is not None:
                self._text_model, imputation = text_model.averaged_with(imputation, weights, fitted.folding)
                share = self._text_model.share
                self.model_weights_ = {kind: (1 - share) * part for kind, part in fitted.model_weights.items()}
                self.model_weights_["text"] = share
        self.imputation_ = replace(imputation, class_names=names if len(names) else None, weights=weights)
        _ = self.imputation_.usual  # Worked out now, so that predicting changes nothing in the model.
        return self.imputation_.regions(rows.features, weights, rows.groups, disagreement)

    def _predict(self, X: Any) -> tuple[Array, Array]:
        """Probabilities or numbers, and the rows' features."""
        check_is_fitted(self)
        frame = self._frame(X, reset=False)
        check_column_order(self._columns, X)
        features, messages = self._encoding.encode(frame := frame.set_axis(self._labels, axis=1))
        for message in messages:
            warnings.warn(message, stacklevel=3)
        text_model = self._text_model
        share = 0.0 if text_model is None else text_model.share
        predictions: Any = 0.0
        if share < 1:
            predictions = (1 - share) * self._target.decode(self._model(torch.from_numpy(features)))
        if text_model is not None and share > 0:
            predictions = predictions + share * text_model.predict(self._encoding.texts(frame), features)
        self.imputation_.usual.warn_if_unlike(predictions, stacklevel=4)
        return predictions, features


class AMClassifier(ClassifierMixin, _TableEstimator):
    """Predicts a class or several labels from a table, with nothing to tune.

    It averages small networks, a kernel model, boosted trees and extra trees, each by how well it predicts held-out
    rows. `X` is an array, a list of texts, or a DataFrame as it comes, with text, dates and gaps. It is checked as
    the command line checks a table, and what looks wrong gets a warning.

    Args:
        class_weight: "balanced", or a weight for each class by its label. Each class's probability is multiplied by its
            weight, so that `predict` favours the classes that weigh more. Of several labels, each one's odds are.
        random_state: Decides the folds and the starting weights, as in scikit-learn.
        n_jobs: How many folds' trees to fit at once, as in joblib. It does not change the result.
        device: Where the networks are trained: "cpu", "cuda", or "auto" for a CUDA GPU if there is one.
        encoder: A pretrained model for the columns of text: "minilm" for English, "multilingual", a model hub's name,
            a folder, or a function from a list of strings to their features. See docs/photos-and-text.md.

    Attributes:
        classes_: The classes or labels, in the order of the columns of `predict_proba` and `predict_set`.
        model_weights_: How much each kind of model counts.
        choices_: What the folds chose, with each option's held-out loss.
        column_kinds_: What each column was taken for. An identifier and an empty column are not used.
        imputation_: The out-of-fold predictions and their diagnostics, such as `label_issues()`.
    """

    _task_name = "classification"
    _flags: Array | None = None  # 0 and 1 in the type of y, if that has several labels

    def __init__(
        self,
        class_weight: Any = None,
        random_state: Any = None,
        n_jobs: int | None = None,
        device: str = "auto",
        encoder: AnyEncoder | None = None,
    ) -> None:
        super().__init__(random_state, n_jobs, device, encoder)
        self.class_weight = class_weight

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        order: ArrayLike | None = None,
    ) -> Self:
        """Learn a class for each row, or several labels.

        Args:
            y: A class for each row, or a column of 0 and 1 for each label. A DataFrame's columns name the labels.
            sample_weight: How much each row counts. Only the ratios matter.
            groups: Rows of one group, such as one patient's, stay in one fold.
            order: A time or a number for each row, if new rows will come later. Folds then run forward.
        """
        self.__dict__.pop("imputation_", None)
        if (table := several_targets(y)) is None:
            self._task_name, self._flags = "classification", None
            self.classes_, labels = as_classes(validate_data(self, y=complete_target(y, "label")))
        else:
            given = read_targets(table, as_flags)
            self._task_name, self._flags = "multilabel", np.arange(2).astype(given.dtype)
            self.classes_, labels = table.columns.to_numpy(), given.astype(np.int64)
        if not 2 <= len(self.classes_) <= MAX_CLASSES:
            raise InputError(
                f"y has {len(self.classes_)} class(es), and there must be from 2 to {MAX_CLASSES}. "
                "For a number, use AMRegressor."
            )
        rows, weights, order = self._learn_columns(X, labels, self.classes_, sample_weight, groups, order)
        self._class_weights = self._weigh_classes(labels, weights)
        self._sets = self._fit(rows, labels, self.classes_, weights, order)
        return self

    def _weigh_classes(self, labels: Array, weights: Array) -> Array:
        if isinstance(self.class_weight, str) and self.class_weight == "balanced":
            return TARGETS[self._task_name].balancing(labels, weights)
        # Not scikit-learn's compute_class_weight, which looks the label "1" up as the number 1.
        given, names = {} if self.class_weight is None else self.class_weight, self.classes_.tolist()
        invalid = f"class_weight={self.class_weight!r} is not valid."
        if not isinstance(given, Mapping):
            raise InputError(f'{invalid} Give "balanced", or a dict from labels to weights.')
        # A fold may lack a class, so a key too many is a slip only if some class goes without.
        if given.keys() - names and names - given.keys():
            raise InputError(f"{invalid} Its keys must be labels of y, which are {listed(list(map(repr, names)))}.")
        factors = [given.get(name, 1) for name in names]
        if not all(isinstance(factor, Real) and 0 <= float(factor) < math.inf for factor in factors) or not any(
            factors
        ):
            raise InputError(f"{invalid} Give weights of 0 or more, not all 0.")
        return np.array(factors, dtype=np.float64)

    def predict_proba(self, X: Any) -> Array:
        """In shape (rows, classes or labels). They are calibrated unless `class_weight` is set."""
        return self._weighed(self._predict(X)[0])

    def predict(self, X: Any) -> Array:
        """The likeliest class of each row. For several labels, 0 or 1 for each, in the form of `y`."""
        guesses = self._best_guess(self._predict(X)[0])
        return (self.classes_ if self._flags is None else self._flags)[guesses]

    def predict_set(self, X: Any, level: float = 0.9) -> Array:
        """Booleans in shape (rows, classes or labels). Each is in the set for about `level` of the rows that have it.

        A set always holds what `predict` gives.
        """
        probabilities = self._predict(X)[0]
        predicted = as_columns(make_task(self._task_name), self._best_guess(probabilities), len(self.classes_))
        return self._sets.region(probabilities, level) | (predicted > 0)

    def _weighed(self, probabilities: Array) -> Array:
        return TARGETS[self._task_name].weighed(probabilities, self._class_weights)

    def _best_guess(self, probabilities: Array) -> Array:
        return TASKS[self._task_name].family.best_guess(self._weighed(probabilities))


class AMRegressor(RegressorMixin, _TableEstimator):
    """Predicts one number or several from a table, with nothing to tune.

    The model, the arguments and the attributes are those of `AMClassifier`, but for `class_weight` and `classes_`.
    A skewed target is fitted on a log scale if held-out rows favour that; the prediction is always a mean, in the
    target's own units.
    """

    _task_name = "regression"

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        order: ArrayLike | None = None,
    ) -> Self:
        """`y` has a number for each row, or a column for each of several. The rest is as in `AMClassifier.fit`."""
        self.__dict__.pop("imputation_", None)
        if (table := several_targets(y)) is None:
            targets, names = as_numbers(validate_data(self, y=complete_target(y, "value"))), np.array([])
        else:
            targets, names = read_targets(table, as_numbers), table.columns.to_numpy()
        self._task_name = task_for("regression", targets)
        rows, weights, order = self._learn_columns(X, targets, names, sample_weight, groups, order)
        self._intervals = self._fit(rows, targets, names, weights, order)
        return self

    def predict(self, X: Any) -> Array:
        """The expected target of each row, or in shape (rows, targets) those of several."""
        return self._predict(X)[0]

    def predict_interval(self, X: Any, level: float = 0.9) -> Array:
        """An interval that holds the truth about `level` of the time, in shape (rows, 2) or (rows, targets, 2)."""
        predictions, features = self._predict(X)
        return self._intervals.region(predictions, level, features)
