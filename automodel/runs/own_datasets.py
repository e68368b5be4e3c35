"""The training and test sets that a user's own function returns, in the form of the built-in ones."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import TensorDataset

from automodel.data.labels import MAX_CLASSES
from automodel.data.splits import DataSplits, IndexedRows, Source
from automodel.errors import NO_MASKS, InputError
from automodel.fitting.rows import Rows, flat_if_single, read_rows


def as_splits(loaded: Any) -> DataSplits:
    """Targets of a whole-number type are classes, floating-point ones numbers, and vectors of 0 and 1 labels."""
    if isinstance(loaded, DataSplits):
        return loaded
    if not isinstance(loaded, tuple | list) or len(loaded) != 2:
        raise InputError(f"The data's function gave a {type(loaded).__name__}. Return two datasets: (train, test).")
    train, test = read_rows(loaded[0], "training set"), read_rows(loaded[1], "test set")
    if any(isinstance(rows[0][0], dict | tuple | list | str) for rows in (train, test)):
        raise InputError("On the command line each x must be one tensor or array. For other rows, use AMDataModule.")
    shapes = [tuple(flat_if_single(rows.targets).shape[1:]) for rows in (train, test)]
    if shapes[0] != shapes[1]:
        raise InputError(
            f"Each y has the shape {shapes[0]} in the training set and {shapes[1]} in the test set. Give both one "
            f"class, one number, or vectors of one length. {NO_MASKS}"
        )
    task, dtype, names = _kind(torch.cat([flat_if_single(rows.targets) for rows in (train, test)]))
    is_table = all(
        rows.inputs is not None and rows.inputs.is_floating_point() and rows.inputs.ndim == 2 for rows in (train, test)
    )
    columns = [f"x{column}" for column in range(len(train[0][0]))] if is_table else []
    source = Source(
        "Your data", class_names=names, target="y" if dtype.is_floating_point else "label", feature_names=columns
    )
    return DataSplits(_dataset(train, dtype), _dataset(test, dtype), len(names) or 1, source=source, task=task)


def _kind(targets: Tensor) -> tuple[str, torch.dtype, list[str]]:
    """The task, the type that its targets are kept in, and the names of its outputs."""
    if targets.ndim > 1:
        names = [f"y{place}" for place in range(targets.shape[1])]
        if ((targets == 0) | (targets == 1)).all():
            return "multilabel", torch.float32, names
        if not targets.is_floating_point():
            raise InputError(
                "Each y has several whole numbers, and not all are 0 or 1. Give labels as 0 and 1, or give the targets "
                f"a floating-point type for regression. {NO_MASKS}"
            )
        return "multioutput", torch.float64, names
    if targets.is_floating_point():
        return "regression", torch.float64, []
    lowest, highest = int(targets.long().min()), int(targets.long().max())
    if lowest < 0 or not 0 < highest < MAX_CLASSES:
        raise InputError(
            f"The labels run from {lowest} to {highest}. Number two to {MAX_CLASSES} classes from 0, or give the "
            "targets a floating-point type for regression."
        )
    return "classification", torch.int64, list(map(str, range(highest + 1)))


def _dataset(rows: Rows, dtype: torch.dtype) -> TensorDataset:
    targets = flat_if_single(rows.targets).to(dtype)
    if rows.inputs is None:
        return IndexedRows(partial(_input_of, rows.dataset), torch.arange(len(targets)), targets)
    return TensorDataset(rows.inputs.float() if rows.inputs.is_floating_point() else rows.inputs, targets)


def _input_of(dataset: Any, index: int) -> Tensor:
    return torch.as_tensor(dataset[index][0])
