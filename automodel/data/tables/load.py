"""A user's table as training and test rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch.utils.data import TensorDataset

from automodel.arrays import Array
from automodel.data.labels import unknown_labels
from automodel.data.splits import DataSplits, Source, split_rows
from automodel.data.tables import checks
from automodel.data.tables.encoder import Encoder
from automodel.data.tables.encoding import Column, column_numbers, feature_names, training_ranges
from automodel.data.tables.kinds import FEATURE_KINDS, ID_NAME, holds_numbers, unused_columns
from automodel.data.tables.opening import TODAY, Conventions, Names, Reading, as_list, open_table
from automodel.data.tables.scores import outcomes
from automodel.data.tables.table import ROW_NAME
from automodel.data.tables.targets import choose_task, class_numbers, find_classes, labelled_rows, may_be_a_count
from automodel.data.tables.values import Values
from automodel.data.text import key, listed
from automodel.errors import InputError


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
    *,
    conventions: Conventions = TODAY,
) -> DataSplits:
    """Read, check, split and encode a table. docs/your-data.md explains the arguments."""
    if path is None or target is None:
        raise InputError("Name the table and the column to predict, as in data.path=fuel.csv data.target=octane.")
    reading = Reading(sheet, encoding, delimiter, decimal, dayfirst, missing, not_missing, header, conventions)
    values = open_table(path, [str(target)], reading)
    target = values.table.find(target, "data.target")
    is_guess, task = task is None, choose_task(values, target, task)
    values = labelled_rows(values, target, task)
    table = values.table

    group = None if group is None else table.find(group, "data.group")
    weight = _declared_weight(values) if weight is None else table.find(weight, "data.weight")
    groups = None if group is None else values.categories(group).fillna(table.cells.index.to_series()).to_numpy()

    classes = find_classes(values, target) if task == "classification" else {}
    keys, unit = list(classes), "" if classes else values.unit(target)
    own = tested = _labelled(values, target, keys, unit, weight)
    train = np.arange(len(own.targets))
    if test_path is None:
        train, test = split_rows(len(own.targets), test_share, seed, groups, own.targets if classes else None)
    wanted = outcomes(own.targets)[train]
    chosen = {"number": numbers, "category": categories, "date": dates, "text": texts}
    given = _given_kinds(values, chosen | {"identifier": identifiers, "ignored": ignore}, target, group, weight)
    others = [name for name in table.cells if name != target]
    kinds = {name: given.get(name) or conventions.infer_kind(values, name, train, wanted) for name in others}
    if len(others) == 1 and not given and kinds[others[0]] == "identifier" and not holds_numbers(values, others[0]):
        kinds[others[0]] = "text"  # There is nothing else that the table could be meant to teach.
    guessed = {name: kind for name, kind in kinds.items() if name not in given}
    _warn_of_dropped(values, [name for name, kind in guessed.items() if kind == "identifier"])
    used = [name for name, kind in kinds.items() if kind in FEATURE_KINDS]
    if test_path is not None:
        other = open_table(test_path, [target, *used], replace(reading, sheet=None))
        other = labelled_rows(other, other.table.find(target, "data.target"), task, keys)
        other.follow(None, values.comma_delimiter())
        tested = _labelled(
            other, target, keys, unit, _declared_weight(other) if weight == _declared_weight(values) else weight
        )
        test = np.flatnonzero(tested.targets >= 0) if classes else np.arange(len(tested.targets))

    columns = [conventions.fit_column(values, name, kinds[name], train, wanted.shape[1]) for name in used]
    names = [name for column in columns for name in feature_names(column)]
    if not names and "text" not in kinds.values():
        raise InputError(
            f"{path} has no column to learn from. If one is of use, list it in data.numbers or data.categories."
        )
    ranges = training_ranges(values, columns, train)
    encoder = Encoder(columns, ranges)
    features = test_features = encoder.encode(values, warn=False)[0]
    unknown_share = 0.0
    if tested is not own:
        tested.values.dayfirst = values.dayfirst
        test_features, _, sentences = encoder.encode(tested.values)
        for sentence in sentences:
            table.warn(sentence)
        if len(test) < len(tested.targets):
            labels = other.table.texts(other.table.find(target, "data.target"))[tested.targets < 0].tolist()
            table.warn(unknown_labels(labels, len(tested.targets), str(test_path)))
            unknown_share = float(np.average(tested.targets < 0, weights=tested.weights))
    rows = checks.Rows.read(values, columns, own.targets)
    test_rows = rows if tested is own else checks.Rows.read(tested.values, columns, tested.targets)
    for sentence in checks.doubts(rows, None if tested is own else test_rows, target, list(classes.values()), train):
        table.warn(sentence)

    named = [name for name, kind in kinds.items() if kind == "identifier"]
    inputs: dict[str, Any] = {"kind": "table", "columns": columns, "identifiers": named, "dayfirst": values.dayfirst}
    inputs |= {"reading": {"dayfirst": dayfirst, "missing": as_list(missing)}, "ranges": ranges}
    if comma_delimiter := values.comma_delimiter():
        inputs["comma_delimiter"] = comma_delimiter
    if header is not None:
        inputs["layout"] = {"header": header, "columns": list(table.cells), "target": target}
    notes = _notes(
        target, len(classes), kinds, {target: unit} | {item["name"]: item.get("unit", "") for item in columns}
    )
    if is_guess and may_be_a_count(values, target, len(classes)):
        notes.insert(1, "If the target is a count or a rating, data.task=regression may be what you want.")
    notes += unused_columns(values, guessed)
    if scoring := (encoder.scoring(values) if tested is own else encoder.scoring(values, tested.values)):
        scoring = scoring.take(np.r_[train, test + (tested is not own) * len(own.targets)])
        groups = rows.repeats() if groups is None else groups
    test_table = tested.values.table
    test_named = [name for name in test_table.cells if key(name) in set(map(key, named))]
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
        test_origin=test_table.places(test_named).iloc[test],
        test_values=_as_read(tested.values, columns).iloc[test].reset_index(drop=True),
        scoring=scoring,
        texts=pd.concat(
            [_texts(values, kinds).iloc[train], _texts(tested.values, kinds).iloc[test]], ignore_index=True
        ),
    ).with_scores()


def _given_kinds(
    values: Values, chosen: Mapping[str, Names], target: str, group: str | None, weight: str | None
) -> dict[str, str]:
    """The kinds that the user's options give to columns."""
    table = values.table
    given = {name: kind for kind, names in chosen.items() for name in table.find_all(as_list(names), f"as {kind}")}
    if group is not None:
        given.setdefault(group, "identifier")
    if weight is not None:
        if weight == target or weight in given:
            raise InputError(f"Column {weight!r} is data.weight, and has another role too. Give it only one.")
        given[weight] = "weight"
    return given


def _warn_of_dropped(values: Values, identifiers: Sequence[str]) -> None:
    """Of those that may well be something else."""
    numeric = [name for name in identifiers if holds_numbers(values, name)]
    if words := [
        repr(name) for name in identifiers if name not in (ROW_NAME, *numeric) and not ID_NAME.fullmatch(name)
    ]:
        values.table.warn(
            f"Dropped as identifiers, since their text hardly repeats: {listed(words)}. To learn from the words of "
            "such a column, list it in data.texts."
        )


def _texts(values: Values, kinds: Mapping[str, str]) -> pd.DataFrame:
    table = values.table
    texts = {name: table.texts(table.find(name, "the model needs it")) for name in kinds if kinds[name] == "text"}
    return pd.DataFrame(texts, index=table.cells.index)


def _as_read(values: Values, columns: Sequence[Column]) -> pd.DataFrame:
    """The columns but for free text, as numbers, dates and words. Times are in hours."""
    read: dict[str, Any] = {}
    for column in columns:
        name, kind = values.table.find(column["name"], "the model needs it"), column["kind"]
        if kind == "category":
            words = values.categories(name)
            read[column["name"]] = values.table.texts(name).str.strip().groupby(words).transform("first").to_numpy()
        elif kind != "text":
            numbers = column_numbers(values, name, column)
            read[column["name"]] = (numbers * 86_400).round().astype("datetime64[s]") if kind == "date" else numbers
    return pd.DataFrame(read, index=range(len(values.table.cells)))


def _labelled(values: Values, target: str, classes: Sequence[str], unit: str, weight: str | None) -> _Labelled:
    target = values.table.find(target, "data.target")
    targets = class_numbers(values, target, classes) if classes else values.numbers(target, unit)
    return _Labelled(values, targets, None if weight is None else _weights(values, weight))


def _declared_weight(values: Values) -> str | None:
    return next((name for name, kind in values.table.kinds.items() if kind == "weight"), None)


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


def _notes(target: str, classes: int, kinds: Mapping[str, str], units: Mapping[str, str]) -> list[str]:
    notes = [f"The target {target!r} is read as {f'{classes} classes' if classes else 'a number'} (data.task)."]
    for kind in dict.fromkeys(kinds.values()):
        notes.append(f"{kind.capitalize()} columns: {listed([name for name in kinds if kinds[name] == kind])}.")
    if named := [f"{name} in {unit}" for name, unit in units.items() if unit]:
        notes.append(f"Units: {listed(named)}.")
    return notes
