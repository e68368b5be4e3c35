"""A user's table as training and test rows."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch.utils.data import TensorDataset

from automodel.arrays import Array
from automodel.data.splits import MAX_CLASSES, DataSplits, Source, split_rows
from automodel.data.tables.cells import frame_sheet, read_sheets
from automodel.data.tables.encoding import MOSTLY, encode, feature_names, fit_column, infer_kind
from automodel.data.tables.header import Table, find_table
from automodel.data.tables.values import Spelling, Values
from automodel.data.text import listed, natural_order
from automodel.errors import InputError, check_choice

log = logging.getLogger(__name__)

MAX_NUMBERED_CLASSES = 20
DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}

Names = Sequence[str] | str


def open_table(
    source: str | Path | pd.DataFrame,
    expected: Sequence[str],
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    missing: Names = (),
) -> Values:
    if decimal is not None:
        check_choice("data.decimal", decimal, DECIMAL_MARKS)
    if isinstance(source, pd.DataFrame):
        name, sheets = "the table", [frame_sheet(source, "")]
    else:
        name, sheets = str(source), read_sheets(Path(str(source)).expanduser(), encoding, delimiter)
    spelling = Spelling(DECIMAL_MARKS.get(str(decimal)), dayfirst, _as_list(missing))
    return Values(find_table(sheets, name, expected, sheet), spelling)


def load_table(
    path: str | None = None,
    target: str | None = None,
    task: str | None = None,
    group: str | None = None,
    test_path: str | None = None,
    test_share: float = 0.2,
    seed: int = 0,
    numbers: Names = (),
    categories: Names = (),
    dates: Names = (),
    identifiers: Names = (),
    ignore: Names = (),
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    missing: Names = (),
    weight: str | None = None,
) -> DataSplits:
    """See docs/your-data.md for the arguments."""
    if path is None or target is None:
        raise InputError("Name the table and the column to predict, as in data.path=fuel.csv data.target=octane.")
    values = open_table(path, [str(target)], sheet, encoding, delimiter, decimal, dayfirst, missing)
    target = values.table.find(target, "data.target")
    task = _task(values, target, task)
    values = _labelled(values, target, task)
    table = values.table

    chosen = {"number": numbers, "category": categories, "date": dates, "identifier": identifiers, "ignored": ignore}
    kinds = {name: kind for kind, names in chosen.items() for name in table.find_all(_as_list(names), f"as {kind}")}
    groups = None
    if group is not None:
        group = table.find(group, "data.group")
        kinds.setdefault(group, "identifier")
        groups = values.categories(group).fillna(table.cells.index.to_series()).to_numpy()
    if weight is not None:
        weight = table.find(weight, "data.weight")
        if weight in (target, group) or weight in kinds:
            raise InputError(f"Column {weight!r} is data.weight, and has another role too. Give it only one.")
        kinds[weight] = "weight"
    kinds = {name: kinds.get(name) or infer_kind(values, name) for name in table.cells.columns if name != target}
    used = [name for name, kind in kinds.items() if kind in ("number", "category", "date")]
    if not used:
        raise InputError(
            f"{path} has no column to learn from. If one is of use, list it in data.numbers or data.categories."
        )

    sources = [values]
    if test_path is not None:
        other = open_table(test_path, [target, *used], None, encoding, delimiter, decimal, dayfirst, missing)
        sources.append(_labelled(other, other.table.find(target, "data.target"), task))
    targets, classes = _targets(sources, target, task)
    train, test = np.arange(len(table.cells)), None
    if test_path is None:
        train, test = split_rows(len(train), test_share, seed, groups, targets[0] if classes else None)
    columns = [fit_column(values, name, kinds[name], train) for name in used]
    sets = []
    for source, numbers_of_rows in zip(sources, targets, strict=True):
        source.dayfirst = values.dayfirst
        features = encode(source, columns, warn=source is not values)
        sets.append(TensorDataset(torch.from_numpy(features), torch.tensor(numbers_of_rows)))

    weights = [_weights(source, weight) for source in sources]
    notes = [f"The target {target!r} is read as {f'{len(classes)} classes' if classes else 'a number'} (data.task)."]
    for kind in dict.fromkeys(kinds.values()):
        notes.append(f"{kind.capitalize()} columns: {listed([name for name in kinds if kinds[name] == kind])}.")
    named = [name for name, kind in kinds.items() if kind == "identifier"]
    inputs: dict[str, Any] = {"kind": "table", "columns": columns, "identifiers": named, "dayfirst": values.dayfirst}
    inputs["reading"] = {"dayfirst": dayfirst, "missing": _as_list(missing)}
    names = [name for column in columns for name in feature_names(column)]
    return DataSplits(
        TensorDataset(*sets[0][train]),
        sets[1] if test is None else TensorDataset(*sets[0][test]),
        len(classes) or 1,
        source=Source(Path(str(path)).name, inputs, classes, target, notes, names),
        origin=table.places(named).iloc[train],
        groups=None if groups is None else groups[train],
        weights=None if weights[0] is None else weights[0][train],
        test_weights=weights[-1] if test is None or weights[0] is None else weights[0][test],
    )


def _weights(values: Values, name: str | None) -> Array | None:
    if name is None:
        return None
    table = values.table
    weights = values.numbers(name := table.find(name, "data.weight"))
    if not (weights >= 0).all():
        line = table.cells.index[np.argmin(weights >= 0)]
        raise InputError(
            f"Row {line} of {table.source} has {table.cells.at[line, name]!r} in column {name!r} (data.weight). "
            "Give every row a weight of 0 or more."
        )
    if not weights.any():
        raise InputError(f"Every weight in column {name!r} of {table.source} is 0. Choose another data.weight.")
    return weights


def _as_list(names: Any) -> list[str]:
    return [str(name) for name in (names if isinstance(names, list | tuple) else [] if names is None else [names])]


def _task(values: Values, target: str, task: str | None) -> str:
    if task is not None:
        check_choice("data.task", task, ("classification", "regression"))
        return task
    if values.shares(target)[0] < MOSTLY:
        return "classification"
    numbers = values.numbers(target)
    distinct = np.unique(numbers[~np.isnan(numbers)])
    few = len(distinct) <= min(MAX_NUMBERED_CLASSES, len(numbers) / 4) and (distinct % 1 == 0).all()
    return "classification" if few or len(distinct) == 2 else "regression"


def _labelled(values: Values, target: str, task: str) -> Values:
    table = values.table
    numeric = task == "regression" or values.shares(target)[0] == 1
    absent = np.isnan(values.numbers(target)) if numeric else values.categories(target).isna().to_numpy()
    if absent.all():
        raise InputError(f"Column {target!r} of {table.source} is empty. Choose another data.target.")
    if absent.any():
        rows = listed(list(map(str, table.cells.index[absent])))
        log.warning("%d rows of %s have no %r and are left out: %s.", absent.sum(), table.source, target, rows)
    return Values(Table(table.source, table.cells[~absent], table.delimiter), values.spelling)


def _targets(sources: Sequence[Values], target: str, task: str) -> tuple[list[Array], list[str]]:
    """Each source's targets, and the classes' names."""
    pairs = [(source, source.table.find(target, "data.target")) for source in sources]
    if task == "regression":
        return [source.numbers(name) for source, name in pairs], []
    labels = [source.categories(name) for source, name in pairs]
    order = sorted(set().union(*labels), key=natural_order)
    if len(order) < 2 or len(order) > min(MAX_CLASSES, max(10, len(labels[0]) / 2)):
        raise InputError(
            f"Column {target!r} has {len(order)} classes in {len(labels[0])} rows. There must be from 2 to "
            f"{MAX_CLASSES}, and at most one for two rows. Check data.target, or pass data.task=regression."
        )
    names = {word: text for source, name in reversed(pairs) for word, text in source.spellings(name).items()}
    return [pd.Index(order, dtype=object).get_indexer(words) for words in labels], [names[word] for word in order]
