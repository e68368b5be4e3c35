"""A user's table as training and test rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch.utils.data import TensorDataset

from automodel.arrays import Array
from automodel.data.labels import unknown_labels
from automodel.data.splits import DataSplits, Source, part, split_in_time, split_rows
from automodel.data.tables import checks
from automodel.data.tables.encoder import Encoder
from automodel.data.tables.encoding import feature_names
from automodel.data.tables.kinds import FEATURE_KINDS, ID_NAME, holds_dates, holds_numbers, unused_columns
from automodel.data.tables.opening import TODAY, Conventions, Names, Reading, as_list, open_table
from automodel.data.tables.scores import outcomes
from automodel.data.tables.table import ROW_NAME
from automodel.data.tables.values import Values
from automodel.data.targets import choose_target
from automodel.data.text import key, listed
from automodel.errors import InputError


def load_table(
    path: str | None = None,
    target: Names | None = None,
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
    order: str | None = None,
    *,
    conventions: Conventions = TODAY,
) -> DataSplits:
    """Read, check, split and encode a table. docs/reading.md explains the arguments."""
    if path is None or not as_list(target):
        raise InputError("Name the table and the column to predict, as in data.path=fuel.csv data.target=octane.")
    if order is not None and group is not None:
        raise InputError(
            "data.order and data.group cannot both be kept: the test rows are either the latest or whole groups. Give "
            "data.order to predict later rows, or data.group to predict new groups."
        )
    reading = Reading(sheet, encoding, delimiter, decimal, dayfirst, missing, not_missing, header, conventions)
    values = open_table(path, as_list(target), reading)
    goal = choose_target(values, as_list(target), task)
    values = goal.labelled(values)
    goal, table = goal.learn(values), values.table

    group = None if group is None else table.find(group, "data.group")
    order = None if order is None else table.find(order, "data.order")
    weight = _declared_weight(values) if weight is None else table.find(weight, "data.weight")
    chosen = {"number": numbers, "category": categories, "date": dates, "text": texts}
    given = _given_kinds(values, chosen | {"identifier": identifiers, "ignored": ignore}, group)
    for option, name, taken in (("weight", weight, [*given, order]), ("order", order, [])):
        if name is not None and name in (*goal.columns, *taken):
            raise InputError(f"Column {name!r} is data.{option}, and has another role too. Give it only one.")
    given |= {} if weight is None else {weight: "weight"}
    targets, weights = goal.read(values), _weights(values, weight)
    groups = None if group is None else values.categories(group).fillna(table.cells.index.to_series()).to_numpy()
    is_dated = order is not None and (
        given.get(order) == "date" or holds_dates(values, order) or not holds_numbers(values, order)
    )
    times = _times(values, order, is_dated)

    train = np.arange(len(targets))
    if test_path is None and times is not None:
        train, test = split_in_time(times, test_share, order)
    elif test_path is None:
        train, test = split_rows(len(targets), test_share, seed, groups, goal.strata(targets))
    wanted = outcomes(targets)[train]
    others = [name for name in table.cells if name not in goal.columns]
    kinds = {name: given.get(name) or conventions.infer_kind(values, name, train, wanted) for name in others}
    if len(others) == 1 and not given and kinds[others[0]] == "identifier" and not holds_numbers(values, others[0]):
        kinds[others[0]] = "text"  # There is nothing else that the table could be meant to teach.
    if order is not None and order not in given and kinds[order] == "category":
        kinds[order] = "number"  # No later row would have a known category.
    guessed = {name: kind for name, kind in kinds.items() if name not in given}
    _warn_of_dropped(values, [name for name, kind in guessed.items() if kind == "identifier"])
    used = [name for name, kind in kinds.items() if kind in FEATURE_KINDS]
    columns = [conventions.fit_column(values, name, kinds[name], train, wanted.shape[1]) for name in used]
    names = [name for column in columns for name in feature_names(column)]
    if not names and "text" not in kinds.values():
        raise InputError(
            f"{path} has no column to learn from. If one is of use, list it in data.numbers or data.categories."
        )
    rows = checks.Rows.read(values, columns, targets)
    encoder = Encoder(columns, rows.ranges(train))
    features = encoder.encode(values, warn=False)[0]

    tested, test_features, test_weights, test_times, unknown_share = rows, features, weights, times, 0.0
    if test_path is not None:
        other = goal.labelled(open_table(test_path, [*goal.columns, *used], replace(reading, sheet=None)))
        other.follow(values.dayfirst, values.comma_delimiter())
        test_weights = _weights(other, _declared_weight(other) if weight == _declared_weight(values) else weight)
        test_times = _times(other, order, is_dated)
        test_features, _, sentences = encoder.encode(other)
        tested = checks.Rows.read(other, columns, goal.read(other))
        known = goal.known(tested.targets)
        test, unknown_share = np.flatnonzero(known), float(np.average(~known, weights=test_weights))
        if not known.all():
            labels = other.table.texts(other.table.find(goal.title, "data.target"))[~known].tolist()
            sentences.append(unknown_labels(labels, len(known), str(test_path)))
        table.warn(*sentences, *checks.early_tests(other, times, test_times))
    table.warn(*checks.doubts(rows, None if tested is rows else tested, goal, train, is_ordered=order is not None))

    named = [name for name, kind in kinds.items() if kind == "identifier"]
    inputs: dict[str, Any] = {"kind": "table", "columns": columns, "identifiers": named, "dayfirst": values.dayfirst}
    inputs |= {"reading": {"dayfirst": dayfirst, "missing": as_list(missing)}, "ranges": encoder.ranges}
    if comma_delimiter := values.comma_delimiter():
        inputs["comma_delimiter"] = comma_delimiter
    if header is not None:
        inputs["layout"] = {"header": header, "columns": list(table.cells), "target": list(goal.columns)}
    units = dict(zip(goal.columns, goal.units, strict=False)) | {item["name"]: item.get("unit") for item in columns}
    notes = [
        f"The target {goal.title!r} is read as {goal.description} (data.task).",
        *(goal.hints(values) if task is None else ()),
        *[f"The rows are in time, by {order!r}, so the latest are held out (data.order)."] * (order is not None),
        *_column_notes(kinds, units),
        *unused_columns(values, guessed),
    ]
    if scoring := (encoder.scoring(values) if tested is rows else encoder.scoring(values, tested.values)):
        scoring = scoring.take(np.r_[train, test + (tested is not rows) * len(targets)])
        groups = rows.repeats() if groups is None and order is None else groups
    test_table, named_keys = tested.values.table, set(map(key, named))
    warnings = list(dict.fromkeys([*table.warnings, *test_table.warnings]))
    free = [name for name, kind in kinds.items() if kind == "text"]
    return DataSplits(
        TensorDataset(torch.from_numpy(features[train]), torch.tensor(targets[train])),
        TensorDataset(torch.from_numpy(test_features[test]), torch.tensor(tested.targets[test])),
        len(goal.names) or 1,
        source=Source(Path(str(path)).name, inputs, list(goal.names), goal.title, notes, names, warnings, order),
        origin=table.places(named).iloc[train],
        groups=part(groups, train),
        weights=part(weights, train),
        test_weights=part(test_weights, test),
        unknown_label_share=unknown_share,
        test_origin=test_table.places([name for name in test_table.cells if key(name) in named_keys]).iloc[test],
        test_values=_as_read(tested).iloc[test].reset_index(drop=True),
        scoring=scoring,
        texts=pd.concat([table.written(free).iloc[train], test_table.written(free).iloc[test]], ignore_index=True),
        task=goal.task,
        order=part(times, train),
        test_order=part(test_times, test),
    ).with_scores()


def _given_kinds(values: Values, chosen: Mapping[str, Names], group: str | None) -> dict[str, str]:
    """The kinds that the user's options give to columns."""
    table = values.table
    given = {name: kind for kind, names in chosen.items() for name in table.find_all(as_list(names), f"as {kind}")}
    return given if group is None else {group: "identifier"} | given


def _warn_of_dropped(values: Values, identifiers: Sequence[str]) -> None:
    """Of those that may well be something else."""
    doubtful = [name for name in identifiers if name != ROW_NAME and not ID_NAME.fullmatch(name)]
    if words := [repr(name) for name in doubtful if not holds_numbers(values, name)]:
        values.table.warn(
            f"Dropped as identifiers, since their text hardly repeats: {listed(words)}. To learn from the words of "
            "such a column, list it in data.texts."
        )


def _as_read(rows: checks.Rows) -> pd.DataFrame:
    """The columns but for free text, as numbers, dates and words. Times are in hours."""
    table, read = rows.values.table, {}
    for column, cells in rows:
        name, kind = column["name"], column["kind"]
        if kind == "category":
            words = rows.values.categories(table.find(name))
            read[name] = table.texts(table.find(name)).str.strip().groupby(words).transform("first").to_numpy()
        elif kind != "text":
            read[name] = (cells * 86_400).round().astype("datetime64[s]") if kind == "date" else cells
    return pd.DataFrame(read, index=range(len(table.cells)))


def _times(values: Values, name: str | None, is_dated: bool) -> Array | None:
    """Each row's date, in UTC, or its number."""
    if name is None:
        return None
    name = values.table.find(name, "data.order")
    rough = values.rough_days(name) if is_dated else values.rough_numbers(name)
    remedy = "Give every row a time (data.order): all dates, such as 2024-01-31 or 2024-01-31 08:30, or all numbers."
    values.refuse(name, np.isnan(rough), "a date" if is_dated else "a number", remedy)
    return (rough * 86_400_000).round().astype("datetime64[ms]") if is_dated else values.numbers(name)


def _declared_weight(values: Values) -> str | None:
    return next((name for name, kind in values.table.kinds.items() if kind == "weight"), None)


def _weights(values: Values, name: str | None) -> Array | None:
    if name is None:
        return None
    weights = values.numbers(name := values.table.find(name, "data.weight"))
    values.refuse(name, ~(weights >= 0), "a weight (data.weight)", "Give every row a weight of 0 or more.")
    if not weights.any():
        raise InputError(f"Every weight in column {name!r} of {values.table.source} is 0. Choose another data.weight.")
    return weights


def _column_notes(kinds: Mapping[str, str], units: Mapping[str, str | None]) -> list[str]:
    notes = [
        f"{kind.capitalize()} columns: {listed([name for name in kinds if kinds[name] == kind])}."
        for kind in dict.fromkeys(kinds.values())
    ]
    if named := [f"{name} in {unit}" for name, unit in units.items() if unit]:
        notes.append(f"Units: {listed(named)}.")
    return notes
