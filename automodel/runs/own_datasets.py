"""The training and test sets that a user's own function returns, in the form of the built-in ones."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import TensorDataset

from automodel.data.labels import MAX_CLASSES
from automodel.data.splits import DataSplits, IndexedRows, Source
from automodel.errors import InputError
from automodel.fitting.rows import Rows, read_rows


def as_splits(loaded: Any) -> DataSplits:
    """Targets of a whole-number type are classes, and floating-point ones are for regression."""
    if isinstance(loaded, DataSplits):
        return loaded
    if not isinstance(loaded, tuple | list) or len(loaded) != 2:
        raise InputError(f"The data's function gave a {type(loaded).__name__}. Return two datasets: (train, test).")
    train, test = read_rows(loaded[0], "training set"), read_rows(loaded[1], "test set")
    if any(isinstance(rows[0][0], dict | tuple | list | str) for rows in (train, test)):
        raise InputError("On the command line each x must be one tensor or array. For other rows, use AMDataModule.")
    targets = torch.cat([train.targets.reshape(-1), test.targets.reshape(-1)])
    classes, dtype = (1, torch.float64) if targets.is_floating_point() else (_count_classes(targets), torch.int64)
    is_table = all(
        rows.inputs is not None and rows.inputs.is_floating_point() and rows.inputs.ndim == 2 for rows in (train, test)
    )
    columns = [f"x{column}" for column in range(len(train[0][0]))] if is_table else []
    names = list(map(str, range(classes))) if classes > 1 else []
    source = Source("Your data", class_names=names, target="label" if names else "y", feature_names=columns)
    return DataSplits(_dataset(train, dtype), _dataset(test, dtype), classes, source=source)


def _count_classes(targets: Tensor) -> int:
    lowest, highest = int(targets.long().min()), int(targets.long().max())
    if lowest < 0 or not 0 < highest < MAX_CLASSES:
        raise InputError(
            f"The labels run from {lowest} to {highest}. Number two to {MAX_CLASSES} classes from 0, or give the "
            "targets a floating-point type for regression."
        )
    return highest + 1


def _dataset(rows: Rows, dtype: torch.dtype) -> TensorDataset:
    targets = rows.targets.reshape(-1).to(dtype)
    if rows.inputs is None:
        return IndexedRows(partial(_input_of, rows.dataset), torch.arange(len(targets)), targets)
    return TensorDataset(rows.inputs.float() if rows.inputs.is_floating_point() else rows.inputs, targets)


def _input_of(dataset: Any, index: int) -> Tensor:
    return torch.as_tensor(dataset[index][0])
