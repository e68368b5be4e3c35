"""Rows that are not data: repeated headers, units, notes and totals."""

import re
from collections.abc import Callable, Mapping

import numpy as np

from automodel.arrays import Array
from automodel.data.tables.notes import find_notes
from automodel.data.tables.totals import find_totals
from automodel.data.tables.usual import Usual
from automodel.data.tables.values import Values
from automodel.data.text import key, listed
from automodel.errors import InputError

UNIT_ROWS = 3  # at most, under the header


def without_clutter(values: Values, finders: Mapping[str, Callable[[Values], Array]]) -> Values:
    """Leaves out the rows that are not data, and lists them. Any other row of the wrong width is refused."""
    for what, finder in finders.items():
        table = values.table
        if (found := finder(values)).any():
            if found.all():
                raise InputError(f"{table.source} has a header but no rows of data. Check that it was saved whole.")
            first = [text for name in table.cells.columns[:50] if (text := table.cell(name, found).strip())]
            rows, hold, are = ("Rows", "hold", "are") if found.sum() > 1 else ("Row", "holds", "is")
            advice = " If that is data after all, move it in among the other rows." * (finder is find_totals)
            table.warn(
                f"{rows} {table.rows(found)} of {table.source} {hold} {what}, not data, and {are} left out: "
                f"{listed(first, 4)!r:.100}.{advice}"
            )
            values = values.select(~found)
    table = values.table
    if (ragged := table.cells.index.intersection(list(table.ragged))).size:
        raise InputError(
            f"Row {ragged[0]} of {table.source} has {table.ragged[ragged[0]]}. Mend that row, put quotes around values "
            "that hold the delimiter, or name the delimiter with data.delimiter."
        )
    return values


def same_headers(values: Values) -> Array:
    """Rows that hold just the columns' names."""
    names = values.table.cells.columns
    found = np.ones(len(values.table.cells), bool)
    for name in names:
        cells = values.cells(name)
        as_number = cells.with_point == (float(name) if re.fullmatch(r"[0-9]+(\.[0-9]+)?", name) else np.nan)
        nameless = re.fullmatch(r"row name|column \d+", name)
        found &= as_number | cells.among({key(name), ""} if nameless else {key(name)})
        if not found.any():
            break
    # In a file without a header, 1, 2, 3 is a row like any other.
    return found & (list(names) != [str(place + 1) for place in range(len(names))])


def _other_headers(values: Values) -> Array:
    """Rows that hold mostly the columns' names, and no numbers, as when files from different years were joined."""
    table, names = values.table, list(map(key, values.table.cells))
    columns, known = [Usual(values, name) for name in table.cells], set(names)
    found = 2 * sum((column.cells.among(known) for column in columns), np.zeros(len(table.cells), int)) > len(names)
    for row in np.flatnonzero(found).tolist():
        labels = [column.is_label(row) for column in columns if column.is_measured]
        found[row] = bool(labels) and all(labels)
        if found[row] and any(column.word(row) in known - {name} for column, name in zip(columns, names, strict=True)):
            raise InputError(
                f"Row {table.cells.index[row]} of {table.source} is a header with the columns in another order, as "
                "when unlike files were joined. Give all rows the same order of columns."
            )
    return found


def _numbering(values: Values) -> Array:
    """The row 1, 2, 3, … that official tables have under the header, often in brackets."""
    cells = [values.cells(name) for name in values.table.cells]
    found = np.arange(len(values.table.cells)) < UNIT_ROWS * (len(cells) > 2)
    for place, column in enumerate(cells):
        found[:UNIT_ROWS] &= np.abs(column.with_point[:UNIT_ROWS]) == place + 1
    # Among small whole numbers it may be data.
    return found & (found.any() and any(np.mean(column.with_point % 1 == 0) < 0.5 for column in cells))


def _units(values: Values) -> Array:
    """Rows under the header with words wherever the others have numbers, and their copies under repeated headers."""
    columns = [Usual(values, name) for name in values.table.cells]
    found = np.zeros(len(values.table.cells), bool)
    for row in range(min(UNIT_ROWS, len(found) - 1)):
        filled = [column for column in columns if column.present[row]]
        labels = sum(column.is_label(row) for column in filled)
        if not labels or 3 * labels < 2 * sum(column.is_measured for column in filled):
            break
        copies = np.logical_and.reduce([column.cells.word == column.cells.word[row] for column in columns])
        wordy = [column for column in filled if not column.is_measured]
        # A row of data has categories that other rows have too, or an identifier.
        has_category = any((column.cells.word[~copies] == column.cells.word[row]).any() for column in wordy)
        has_identifier = labels == 1 and any(re.search(r"\d", column.word(row)) for column in wordy)
        has_measurement = any(column.is_measurement(row) for column in filled)
        if has_category or has_identifier or has_measurement or copies.sum() > max(1, 0.2 * len(found)):
            break
        found |= copies
    return found


CLUTTER: Mapping[str, Callable[[Values], Array]] = {
    "the header again": lambda values: same_headers(values) | _other_headers(values),
    "the columns' numbers": _numbering,
    "units": _units,
    "a note": find_notes,
    "a total": find_totals,
}
