"""What is learnt about each column, and which features it becomes. An encoding is a list of plain dicts, for JSON."""

from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from automodel.arrays import Array
from automodel.data.tables.dates import other_reading, zone_name
from automodel.data.tables.kinds import DATE_NAME, marker_words
from automodel.data.tables.scores import pack
from automodel.data.tables.values import Values
from automodel.data.text import listed
from automodel.data.tfidf import TfIdf

MAX_CATEGORIES = 200  # From so many on, only those with `COMMON` of the rows get an indicator. The others get scores.
COMMON = 0.01
MAX_NUMBERS = 1 << 29
MEASURED = ("number", "date", "time")
SIDES = {"below": -1, "above": 1}

Column = dict[str, Any]


def fit_column(values: Values, name: str, kind: str, train: Array, scores: int) -> Column:
    """How to encode a column of this kind. All that is learnt about its values comes from the `train` rows.

    Text and rare categories become so many `scores`, whose slopes `Scoring` then adds.
    """
    column: Column = {"name": name, "kind": kind}
    if kind == "text":
        fitted = TfIdf.fit(values.table.texts(name).iloc[train].tolist())
        return column | {"vocabulary": fitted.terms, "rarity": pack(fitted.rarity), "scores": scores}
    if kind == "category":
        counts = values.categories(name).iloc[train].fillna("").value_counts().sort_index()
        if len(counts) < MAX_CATEGORIES:
            return column | {"levels": list(counts.index)}
        common = (counts >= COMMON * len(train)).to_numpy()
        return column | {"levels": list(counts.index[common]), "rare": list(counts.index[~common]), "scores": scores}
    if kind == "date":
        words = [] if values.table.cells[name].dtype.kind == "M" else values.cells(name).words
        if remedy := other_reading(words, bool(DATE_NAME.fullmatch(name))):
            example = max(words, key=len)
            values.table.warn(f"Column {name!r} is read as dates with the year last, as in {example!r}. {remedy}")
        zone = zone_name(values.table.cells[name])
        hours = values.days(name, zone)[train] % 1 * 24
        column |= {"zone": zone} if len(np.unique(hours[~np.isnan(hours)].round(6))) > 1 else {}
    return fit_measure(values, column, train)


def fit_measure(values: Values, column: Column, train: Array) -> Column:
    """A column of numbers, dates or times, with its centre and scale, and whether it has gaps."""
    habits = _habits(values, column["name"], train) if column["kind"] == "number" else {}
    numbers = column_numbers(values, column["name"], column | habits)[train]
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
            f"Column {name!r} has limits such as {table.cell(name, bounds != 0)!r} in place of values. "
            f"Each is read as the limit itself, and marked as one for the model: rows {table.rows(bounds != 0, 5)}."
        )
    limits = [side for side, sign in SIDES.items() if (bounds[train] == sign).any()]
    habits = {"unit": values.unit(name), "markers": markers, "limits": limits}
    return {habit: value for habit, value in habits.items() if value}


def column_numbers(values: Values, name: str, column: Mapping[str, Any]) -> Array:
    """The values of a column of numbers, dates or times, before they are standardised."""
    if column["kind"] == "date":
        return values.days(name, column.get("zone"))
    if column["kind"] == "time":
        return values.hours(name)
    return values.numbers(name, column.get("unit", ""), column.get("markers", ()))


def feature_names(column: Column) -> list[str]:
    """A name for each number that the column becomes. A date that has a `zone` has a time of day, in that zone."""
    name, kind = column["name"], column["kind"]
    if kind not in MEASURED:
        return [
            *(f"{name} = {level or 'missing'}" for level in column.get("levels", ())),
            *(f"{name} has '{term}'" for term in column.get("terms", ())),
            *(f"{name}: score {place + 1}" for place in range(column.get("scores", 0))),
        ]
    cycles = ["year", "week"] * (kind == "date") + ["day"] * (kind == "time" or "zone" in column)
    return [
        name,
        *(f"{name}: {cycle} {wave}" for cycle in cycles for wave in ("sine", "cosine")),
        *[f"{name}: time of day"] * ("zone" in column),
        *[f"{name} is missing"] * column["gaps"],
        *(f"{name} is {side} a limit" for side in column.get("limits", ())),
    ]


def feature_spans(columns: Sequence[Column]) -> list[slice]:
    """Where each column's numbers are in an encoded row."""
    return [slice(*ends) for ends in pairwise(accumulate((len(feature_names(item)) for item in columns), initial=0))]
