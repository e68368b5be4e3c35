"""Each column's numbers for a model. An encoding is a list of plain dicts, which is stored as JSON."""

from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pandas as pd

from automodel.arrays import Array
from automodel.data.tables.dates import DAYS_PER_YEAR
from automodel.data.tables.kinds import marker_words
from automodel.data.tables.values import Values
from automodel.data.tables.words import commonest_terms, term_presence
from automodel.data.text import listed
from automodel.errors import InputError

MAX_CATEGORIES = 200  # in one column; rarer ones share the encoding of an unseen one
MAX_NUMBERS = 1 << 29
SIDES = {"below": -1, "above": 1}

Column = dict[str, Any]


def fit_column(values: Values, name: str, kind: str, train: Array) -> Column:
    """How to encode a column of this kind. All that is learnt about its values comes from the `train` rows."""
    column: Column = {"name": name, "kind": kind}
    if kind == "text":
        return column | {"terms": commonest_terms(values.categories(name).iloc[train].fillna("").tolist())}
    if kind == "category":
        counts = values.categories(name).iloc[train].fillna("").value_counts().sort_index()
        if len(counts) > MAX_CATEGORIES:
            values.table.warn(f"Column {name!r} has {len(counts)} categories; the commonest {MAX_CATEGORIES} are used.")
        return column | {"levels": sorted(counts.nlargest(MAX_CATEGORIES).index)}
    habits = _habits(values, name, train) if kind == "number" else {}
    numbers = column_numbers(values, name, column | habits)[train]
    known = numbers[~np.isnan(numbers)]
    centre, scale = (float(known.mean()), float(known.std())) if len(known) else (0.0, 0.0)
    scale = scale if len(known) and np.ptp(known) else 0.0
    # One wild value drags the mean so far off that single precision could no longer tell the others apart.
    if scale and 0 < 1000 * np.ptp(np.quantile(known[:10_000], [0.1, 0.9])) < scale:
        centre = float(np.median(known))
    return column | {"centre": centre, "scale": scale, "gaps": len(known) < len(numbers)} | habits


def _habits(values: Values, name: str, train: Array) -> Column:
    """The unit, marker words and limits of a column of numbers, where it has any."""
    table, bounds, markers = values.table, values.bounds(name), marker_words(values, name)
    if markers:
        words, rows = listed(list(map(repr, markers))), table.rows(values.cells(name).among(markers), 5)
        table.warn(f"Among the numbers of column {name!r}, {words} counts as missing: rows {rows}.")
    if bounds.any():
        table.warn(
            f"Column {name!r} has limits such as {table.cell(name, int((bounds != 0).argmax()))!r} in place of values. "
            f"Each is read as the limit itself, and marked as one for the model: rows {table.rows(bounds != 0, 5)}."
        )
    limits = [side for side, sign in SIDES.items() if (bounds[train] == sign).any()]
    return {
        habit: value
        for habit, value in {"unit": values.unit(name), "markers": markers, "limits": limits}.items()
        if value
    }


def column_numbers(values: Values, name: str, column: Mapping[str, Any]) -> Array:
    """The values of a column of numbers or dates, before they are standardised."""
    if column["kind"] == "date":
        return values.days(name)
    return values.numbers(name, column.get("unit", ""), column.get("markers", ()))


def feature_names(column: Column) -> list[str]:
    """A name for each number that the column becomes."""
    name = column["name"]
    if column["kind"] == "category":
        return [f"{name} = {level or 'missing'}" for level in column["levels"]]
    if column["kind"] == "text":
        return [f"{name} has '{term}'" for term in column["terms"]]
    cycles = [f"{name}: {cycle} {wave}" for cycle in ("year", "week") for wave in ("sine", "cosine")]
    limits = [f"{name} is {side} a limit" for side in column.get("limits", ())]
    return [name, *cycles * (column["kind"] == "date"), *[f"{name} is missing"] * column["gaps"], *limits]


def feature_spans(columns: Sequence[Column]) -> list[slice]:
    """Where each column's numbers are in an encoded row."""
    return [slice(*ends) for ends in pairwise(accumulate((len(feature_names(item)) for item in columns), initial=0))]


def encode(values: Values, columns: Sequence[Column], warn: bool = True) -> Array:
    """The model's input for every row. With `warn`, what training never saw is pointed out."""
    spans = feature_spans(columns)
    rows, width = len(values.table.cells), spans[-1].stop if spans else 0
    if rows * width > MAX_NUMBERS:
        raise InputError(
            f"{values.table.source} would become {rows:,} rows of {width:,} numbers, over the limit of "
            f"{MAX_NUMBERS:,}. Use fewer rows, or leave out columns with many categories (data.ignore)."
        )
    names = values.table.find_all([column["name"] for column in columns], "the model needs it")
    features = np.empty((rows, width), np.float32)
    for name, column, span in zip(names, columns, spans, strict=True):
        features[:, span] = _encode(values, name, column, warn)
    return features


def _encode(values: Values, name: str, column: Mapping[str, Any], warn: bool) -> Array:
    if column["kind"] == "text":
        return term_presence(values.categories(name).fillna(""), len(values.table.cells), column["terms"])
    if column["kind"] == "category":
        words = values.categories(name, column["levels"]).fillna("")
        places = pd.Index(column["levels"], dtype=object).get_indexer(words)
        if warn and (places < 0).any() and len(column["levels"]) < MAX_CATEGORIES:
            unseen = ", ".join(repr(word or "missing") for word in words[places < 0].unique()[:5])
            values.table.warn(
                f"Column {name!r} has categories unseen in training, which count as none of the known: {unseen}."
            )
        return places[:, None] == np.arange(len(column["levels"]))
    numbers = column_numbers(values, name, column)
    if warn and not column["gaps"] and np.isnan(numbers).any():
        values.table.warn(f"Column {name!r} has missing values, unlike the training rows; they count as its mean.")
    # A column that never varied in training has told the model nothing.
    parts = [(numbers - column["centre"]) / (column["scale"] or np.inf)]
    if column["kind"] == "date":
        parts += [wave(2 * np.pi * numbers / period) for period in (DAYS_PER_YEAR, 7) for wave in (np.sin, np.cos)]
    parts += [np.isnan(numbers)] * column["gaps"]
    parts += [values.bounds(name) == SIDES[side] for side in column.get("limits", ())]
    return np.nan_to_num(np.column_stack(parts).astype(np.float32), copy=False)
