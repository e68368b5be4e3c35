"""Checks on `X` and `y` for what scikit-learn's own would let through, or refuse without saying why."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.multiclass import check_classification_targets

from automodel.arrays import Array
from automodel.errors import InputError

LARGEST = 1e150  # whose square is still finite


def several_targets(y: Any) -> pd.DataFrame | None:
    """`y` with a column for each target, or None if it has only one."""
    y = y.to_pandas() if hasattr(y, "to_pandas") else y.toarray() if sparse.issparse(y) else y
    try:
        table = y if isinstance(y, pd.DataFrame) else np.asarray(y)
    except ValueError as error:
        raise InputError(
            "The rows of y differ in length. Give each target a column, as MultiLabelBinarizer does for lists of tags."
        ) from error
    return pd.DataFrame(table) if table.ndim == 2 and table.shape[1] > 1 else None


def read_targets(table: pd.DataFrame, read: Callable[[Array, str], Array]) -> Array:
    """Each column by `read`, which is `as_numbers` or `as_flags`."""
    columns = ((f"Column {label!r} of y", column) for label, column in table.items())
    return np.column_stack([read(complete_target(column, "value", name), name) for name, column in columns])


def complete_target(y: Any, what: str, name: str = "y") -> Any:
    """Refuse a `y` with gaps, and give nullable and object columns their plain type. `what` names one entry."""
    values = np.asarray(y)
    if not values.ndim:
        return y
    # In a list of words, NumPy would make NaN one more word.
    missing = pd.isna(np.asarray(y, dtype=object) if values.dtype.kind == "U" else values)
    if missing.any():
        row = np.nonzero(missing)[0][0]
        raise InputError(f"{name} has no {what} in row {row}, only NaN or the like. Leave out the rows that have none.")
    if values.dtype != object:
        return values
    return pd.Series(values.ravel(), dtype=object).infer_objects().to_numpy().reshape(values.shape)


def as_numbers(target: Array, name: str = "y") -> Array:
    """A copy of a regressor's target, in double precision."""
    try:
        numbers = target.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers ({error}). For classes, use a classifier.") from error
    if (bad := ~(np.abs(numbers) <= LARGEST)).any():
        raise InputError(
            f"{name} is {numbers[bad][0]:g} in row {bad.argmax()}, too large to square. Correct or rescale it."
        )
    return numbers


def as_flags(label: Array, name: str) -> Array:
    """One of several labels, which a row has or lacks."""
    if (bad := (label != 0) & (label != 1)).any():
        raise InputError(
            f"{name} is {label[bad].tolist()[0]!r} in row {bad.argmax()}, and each of several labels must be 0 or 1. "
            "For numbers, use AMRegressor. For several columns of classes, fit a model to each."
        )
    return label


def as_classes(labels: Array) -> tuple[Array, Array]:
    """The distinct labels in order, and each row's place among them."""
    if labels.dtype == object and (found := pd.api.types.infer_dtype(labels)) != "string":
        raise InputError(f"Unknown label type: y holds {found} values. Make them all text, as y.astype(str) does.")
    check_classification_targets(labels)
    return np.unique(labels, return_inverse=True)


def is_texts(X: Any) -> bool:
    """Whether it is a list, or an array or Series, of strings with perhaps some gaps."""
    is_flat = isinstance(X, list | tuple) or len(getattr(X, "shape", ())) == 1
    return is_flat and pd.api.types.infer_dtype(pd.Series(list(X), dtype=object)) == "string"


def column_labels(X: Any) -> pd.Index | None:
    """A DataFrame's, whatever their type."""
    return X.columns.to_flat_index() if isinstance(X, pd.DataFrame) else None


def check_column_order(fitted: pd.Index | None, X: Any) -> None:
    """Refuse the `fitted` columns in another order. scikit-learn notices that only where their labels are text."""
    given = column_labels(X)
    if fitted is not None and given is not None and not given.equals(fitted) and set(given) == set(fitted):
        raise InputError("X has the columns that fit had, but in another order. Put them in the same order as in fit.")
