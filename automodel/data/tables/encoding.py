"""What each column is, and its numbers for a model. An encoding is a list of plain dicts, which is stored as JSON."""

import logging
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from automodel.arrays import Array
from automodel.data.tables.header import ROW_NAME
from automodel.data.tables.values import Values
from automodel.errors import InputError

log = logging.getLogger(__name__)

MAX_CATEGORIES = 200  # in one column; rarer ones share the encoding of an unseen one
MAX_NUMBERS = 1 << 29
MOSTLY = 0.8  # With this share of numbers or dates, the rest are taken for mistakes and named.
ID_NAME = re.compile(r"(?i:(.*[ _.-])?(id|index|key|uuid|no\.?|nr|number)|#|row)|.*[a-z](Id|ID)")

Column = dict[str, Any]


def infer_kind(values: Values, name: str) -> str:
    """Number, date, category, identifier or empty."""
    numeric, dated = values.shares(name)
    if name == ROW_NAME:
        return "identifier"
    if dated >= MOSTLY:
        return "date"
    if numeric >= MOSTLY:
        numbers = values.numbers(name)
        counts_rows = len(numbers) > 9 and (np.diff(np.sort(numbers)) == 1).all()
        unique = len(np.unique(numbers)) == len(numbers) and (numbers % 1 == 0).all()
        return "identifier" if counts_rows or (unique and ID_NAME.fullmatch(name)) else "number"
    present = values.categories(name).dropna()
    if present.empty:
        return "empty"
    return "identifier" if present.nunique() > max(0.9 * len(present), 5) else "category"


def fit_column(values: Values, name: str, kind: str, train: Array) -> Column:
    """All that is learnt comes from the `train` rows."""
    if kind == "category":
        counts = values.categories(name).iloc[train].fillna("").value_counts().sort_index()
        if len(counts) > MAX_CATEGORIES:
            log.warning("Column %r has %d categories; the commonest %d are used.", name, len(counts), MAX_CATEGORIES)
        return {"name": name, "kind": kind, "levels": sorted(counts.nlargest(MAX_CATEGORIES).index)}
    numbers = _numbers(values, name, kind)[train]
    known = numbers[~np.isnan(numbers)]
    centre, scale = (float(known.mean()), float(known.std())) if len(known) else (0.0, 0.0)
    scale = scale if len(known) and np.ptp(known) else 0.0
    return {"name": name, "kind": kind, "centre": centre, "scale": scale, "gaps": len(known) < len(numbers)}


def feature_names(column: Column) -> list[str]:
    name = column["name"]
    if column["kind"] == "category":
        return [f"{name} = {level or 'missing'}" for level in column["levels"]]
    cycles = [f"{name}: {cycle} {wave}" for cycle in ("year", "week") for wave in ("sine", "cosine")]
    return [name, *cycles * (column["kind"] == "date"), *[f"{name} is missing"] * column["gaps"]]


def encode(values: Values, columns: Sequence[Column], warn: bool = True) -> Array:
    rows, width = len(values.table.cells), sum(len(feature_names(column)) for column in columns)
    if rows * width > MAX_NUMBERS:
        raise InputError(
            f"{values.table.source} would become {rows:,} rows of {width:,} numbers, over the limit of "
            f"{MAX_NUMBERS:,}. Use fewer rows, or list columns with many categories in data.ignore."
        )
    names = values.table.find_all([column["name"] for column in columns], "the model needs it")
    return np.hstack([_encode(values, name, column, warn) for name, column in zip(names, columns, strict=True)])


def _encode(values: Values, name: str, column: Mapping[str, Any], warn: bool) -> Array:
    if column["kind"] == "category":
        words = values.categories(name).fillna("")
        places = pd.Index(column["levels"], dtype=object).get_indexer(words)
        if warn and (places < 0).any() and len(column["levels"]) < MAX_CATEGORIES:
            unseen = ", ".join(repr(word or "missing") for word in words[places < 0].unique()[:5])
            log.warning(
                "Column %r has categories unseen in training, which count as none of the known: %s.", name, unseen
            )
        return (places[:, None] == np.arange(len(column["levels"]))).astype(np.float32)
    numbers = _numbers(values, name, column["kind"])
    if warn and not column["gaps"] and np.isnan(numbers).any():
        log.warning("Column %r has missing values, unlike the training rows; they count as its mean.", name)
    # A column that never varied in training has told the model nothing.
    parts = [(numbers - column["centre"]) / (column["scale"] or np.inf)]
    if column["kind"] == "date":
        parts += [wave(2 * np.pi * numbers / period) for period in (365.2425, 7) for wave in (np.sin, np.cos)]
    return np.nan_to_num(np.column_stack(parts + [np.isnan(numbers)] * column["gaps"]).astype(np.float32))


def _numbers(values: Values, name: str, kind: str) -> Array:
    return values.days(name) if kind == "date" else values.numbers(name)
