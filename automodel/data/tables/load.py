"""A user's table as training and test rows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import TensorDataset

from automodel.arrays import Array
from automodel.data.labels import small_classes, unknown_labels
from automodel.data.splits import DataSplits, Source, split_rows
from automodel.data.tables import checks
from automodel.data.tables.encoding import Column, encode, feature_names, fit_column
from automodel.data.tables.kinds import FEATURE_KINDS, ID_NAME, holds_numbers, infer_kind
from automodel.data.tables.opening import Names, Reading, as_list, open_table
from automodel.data.tables.ranges import out_of_range, training_ranges
from automodel.data.tables.table import ROW_NAME
from automodel.data.tables.targets import choose_task, class_numbers, find_classes, labelled_rows
from automodel.data.tables.values import Values
from automodel.data.text import listed
from automodel.errors import InputError

RULES = 2  # of reading. A run folder without them is of format version 1, and is read by the rules of then.


@dataclass(frozen=True)
class _Labelled:
    """A file's rows that have a target."""

    values: Values
    targets: Array
    weights: Array | None

    def dataset(self, features: Array, rows: Array) -> TensorDataset:
        return TensorDataset(torch.from_numpy(features[rows]), torch.tensor(self.targets[rows]))

    def weights_of(self, rows: Array) -> Array | None:
        return None if self.weights is None else self.weights[rows]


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
    texts: Names = (),
    header: bool | None = None,
    not_missing: Names = (),
) -> DataSplits:
    """Read, check, split and encode a table. docs/your-data.md explains the arguments."""
    if path is None or target is None:
        raise InputError("Name the table and the column to predict, as in data.path=fuel.csv data.target=octane.")
    reading = Reading(sheet, encoding, delimiter, decimal, dayfirst, missing, not_missing, header)
    values = open_table(path, [str(target)], reading)
    target = values.table.find(target, "data.target")
    task = choose_task(values, target, task)
    values = labelled_rows(values, target, task)
    table = values.table

    group = None if group is None else table.find(group, "data.group")
    weight = None if weight is None else table.find(weight, "data.weight")
    chosen = {"number": numbers, "category": categories, "date": dates, "text": texts}
    kinds = _kinds(values, chosen | {"identifier": identifiers, "ignored": ignore}, target, group, weight)
    used = [name for name, kind in kinds.items() if kind in FEATURE_KINDS]
    groups = None if group is None else values.categories(group).fillna(table.cells.index.to_series()).to_numpy()

    classes = find_classes(values, target) if task == "classification" else {}
    keys, unit = list(classes), "" if classes else values.unit(target)
    own = tested = _labelled(values, target, keys, unit, weight)
    if test_path is None:
        train, test = split_rows(len(own.targets), test_share, seed, groups, own.targets if classes else None)
    else:
        other = open_table(test_path, [target, *used], replace(reading, sheet=None))
        other = labelled_rows(other, other.table.find(target, "data.target"), task, keys)
        other.follow(None, values.comma_delimiter())
        tested = _labelled(other, target, keys, unit, weight)
        train = np.arange(len(own.targets))
        test = np.flatnonzero(tested.targets >= 0) if classes else np.arange(len(tested.targets))

    columns = [fit_column(values, name, kinds[name], train) for name in used]
    names = [name for column in columns for name in feature_names(column)]
    if not names:
        raise InputError(
            f"{path} has no column to learn from. If one is of use, list it in data.numbers or data.categories."
        )
    ranges = training_ranges(values, columns, train)
    features = test_features = encode(values, columns, warn=False)
    unknown_share = 0.0
    if tested is not own:
        tested.values.dayfirst = values.dayfirst
        test_features = encode(tested.values, columns)
        for sentence in out_of_range(tested.values, columns, ranges)[1]:
            table.warn(sentence)
        if len(test) < len(tested.targets):
            labels = other.table.texts(other.table.find(target, "data.target"))[tested.targets < 0].tolist()
            table.warn(unknown_labels(labels, len(tested.targets), str(test_path)))
            unknown_share = float(np.average(tested.targets < 0, weights=tested.weights))
    for sentence in _doubts(own, tested, columns, target, list(classes.values()), train):
        table.warn(sentence)

    named = [name for name, kind in kinds.items() if kind == "identifier"]
    inputs: dict[str, Any] = {"kind": "table", "columns": columns, "identifiers": named, "dayfirst": values.dayfirst}
    inputs |= {"reading": {"dayfirst": dayfirst, "missing": as_list(missing)}, "ranges": ranges, "rules": RULES}
    if comma_delimiter := values.comma_delimiter():
        inputs["comma_delimiter"] = comma_delimiter
    if header is not None:
        inputs["layout"] = {"header": header, "columns": list(table.cells), "target": target}
    notes = _notes(
        target, len(classes), kinds, {target: unit} | {item["name"]: item.get("unit", "") for item in columns}
    )
    warnings = list(dict.fromkeys([*table.warnings, *tested.values.table.warnings]))
    return DataSplits(
        own.dataset(features, train),
        tested.dataset(test_features, test),
        len(classes) or 1,
        source=Source(Path(str(path)).name, inputs, list(classes.values()), target, notes, names, warnings),
        origin=table.places(named).iloc[train],
        groups=None if groups is None else groups[train],
        weights=own.weights_of(train),
        test_weights=tested.weights_of(test),
        unknown_label_share=unknown_share,
    )


def _kinds(
    values: Values, chosen: Mapping[str, Names], target: str, group: str | None, weight: str | None
) -> dict[str, str]:
    """The kind of each column but the target: the one that the user chose, or else the one that it seems to have."""
    table = values.table
    given = {name: kind for kind, names in chosen.items() for name in table.find_all(as_list(names), f"as {kind}")}
    if group is not None:
        given.setdefault(group, "identifier")
    if weight is not None:
        if weight == target or weight in given:
            raise InputError(f"Column {weight!r} is data.weight, and has another role too. Give it only one.")
        given[weight] = "weight"
    kinds = {name: given.get(name) or infer_kind(values, name) for name in table.cells.columns if name != target}
    guessed = [name for name, kind in kinds.items() if kind == "identifier" and name not in given]
    if dropped := [
        repr(name)
        for name in guessed
        if name != ROW_NAME and not ID_NAME.fullmatch(name) and not holds_numbers(values, name)
    ]:
        table.warn(
            f"Dropped as identifiers, since their text hardly repeats: {listed(dropped)}. To learn from the words of "
            "such a column, list it in data.texts."
        )
    return kinds


def _labelled(values: Values, target: str, classes: Sequence[str], unit: str, weight: str | None) -> _Labelled:
    target = values.table.find(target, "data.target")
    targets = class_numbers(values, target, classes) if classes else values.numbers(target, unit)
    return _Labelled(values, targets, None if weight is None else _weights(values, weight))


def _weights(values: Values, name: str) -> Array:
    table = values.table
    weights = values.numbers(name := table.find(name, "data.weight"))
    if not (weights >= 0).all():
        row = int(np.argmin(weights >= 0))
        raise InputError(
            f"Row {table.cells.index[row]} of {table.source} has {table.cell(name, row)!r} in column {name!r} "
            "(data.weight). Give every row a weight of 0 or more."
        )
    if not weights.any():
        raise InputError(f"Every weight in column {name!r} of {table.source} is 0. Choose another data.weight.")
    return weights


def _doubts(
    own: _Labelled, tested: _Labelled, columns: Sequence[Column], target: str, classes: Sequence[str], train: Array
) -> Iterator[str]:
    rows = checks.Rows.read(own.values, columns, own.targets)
    yield from checks.leaks(rows, target, bool(classes))
    yield from checks.duplicates(
        rows, None if tested is own else checks.Rows.read(tested.values, columns, tested.targets)
    )
    yield from small_classes(own.targets[train], classes)
    if tested is own:
        yield from checks.time_order(rows, target, bool(classes))
    yield from checks.wild_values(rows, target, bool(classes))


def _notes(target: str, classes: int, kinds: Mapping[str, str], units: Mapping[str, str]) -> list[str]:
    notes = [f"The target {target!r} is read as {f'{classes} classes' if classes else 'a number'} (data.task)."]
    for kind in dict.fromkeys(kinds.values()):
        notes.append(f"{kind.capitalize()} columns: {listed([name for name in kinds if kinds[name] == kind])}.")
    if named := [f"{name} in {unit}" for name, unit in units.items() if unit]:
        notes.append(f"Units: {listed(named)}.")
    return notes
