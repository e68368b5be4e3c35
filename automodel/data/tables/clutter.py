"""Rows that are not data: repeated headers, units, notes and totals."""

import re
from functools import cached_property

import numpy as np

from automodel.arrays import Array
from automodel.data.tables.dates import DATE
from automodel.data.tables.totals import find_totals
from automodel.data.tables.values import Values
from automodel.data.text import key, listed
from automodel.errors import InputError

UNIT_ROWS = 3  # at most, under the header
FEWEST_ALIKE = 8  # rows, to tell what a column of words usually holds
PROSE = re.compile(r"\S[:：]( |$|[^\x00-\x7f])|\S \S+ \S|^[*#†©※(\[]|^\W+$|^(source|notes?)\b")


def without_clutter(values: Values) -> Values:
    """Leaves out the rows that are not data, and lists them. Any other row of the wrong width is refused."""
    finders = {"the header again": _headers, "units": _units, "a note": _notes, "a total": find_totals}
    if values.spelling.literal:
        finders = {"the header again": _headers}
    for what, finder in finders.items():
        table = values.table
        if (found := finder(values)).any():
            if found.all():
                raise InputError(f"{table.source} has a header but no rows of data. Check that it was saved whole.")
            first = [
                text for name in table.cells.columns[:50] if (text := table.cell(name, int(found.argmax())).strip())
            ]
            rows = f"Rows {table.rows(found)} of {table.source} hold" if found.sum() > 1 else ""
            table.warn(
                f"{rows or f'Row {table.rows(found)} of {table.source} holds'} {what}, not data, and "
                f"{'are' if rows else 'is'} left out: {listed(first, 4)!r:.100}."
            )
            values = values.select(~found)
    table = values.table
    if (ragged := table.cells.index.intersection(list(table.ragged))).size:
        raise InputError(
            f"Row {ragged[0]} of {table.source} has {table.ragged[ragged[0]]}. Mend that row, put quotes around values "
            "that hold the delimiter, or name the delimiter with data.delimiter."
        )
    return values


class _Column:
    """What a column usually holds, against which a cell can look out of place."""

    def __init__(self, values: Values, name: str) -> None:
        self.cells, self.present = values.cells(name), ~values.gaps(name)

    @cached_property
    def measured(self) -> Array:
        """The rows with a number or a date."""
        dated = self.cells.by_row([bool(DATE.fullmatch(word)) for word in self.cells.words])
        return self.present & (self.cells.is_number | dated)

    @cached_property
    def is_measured(self) -> bool:
        return self.measured.sum() >= max(0.5 * self.present.sum(), 1)

    @cached_property
    def counts(self) -> Array:
        return self.cells.counts

    @cached_property
    def usual_words(self) -> list[str]:
        """None where the words hardly repeat."""
        common = (self.counts > 1) & (np.array(self.cells.words, dtype=object) != "")
        repeats = self.present.sum() >= FEWEST_ALIKE and self.counts[common].sum() > 0.7 * self.present.sum()
        return [word for word, is_common in zip(self.cells.words, common, strict=True) if is_common and repeats]

    @cached_property
    def is_prose(self) -> bool:
        return (
            self.cells.by_row([bool(PROSE.search(word)) for word in self.cells.words]).sum() > 0.5 * self.present.sum()
        )

    def word(self, row: int) -> str:
        return self.cells.words[self.cells.word[row]] if self.cells.word[row] >= 0 else ""

    def is_label(self, row: int) -> bool:
        """Whether the cell is a word among numbers or dates, as "kg" is, and "1000 t" among bare numbers."""
        if not (self.present[row] and self.is_measured and self.word(row)):
            return False
        has_unit = self.cells.quantities[self.cells.word[row]].unit != ""
        return bool(not self.measured[row] or (has_unit and (self.cells.word < 0).mean() > 0.9))

    def is_odd(self, row: int) -> bool:
        """Whether the cell is unlike the rest of the column."""
        if self.is_measured or not (word := self.word(row)) or not self.present[row]:
            return self.is_label(row)
        if self.usual_words:
            # The start of a usual word is what a file that was cut short ends with.
            return not any(usual.startswith(word) and usual != word for usual in self.usual_words)
        return bool(PROSE.search(word)) and not self.is_prose


def _headers(values: Values) -> Array:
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


def _units(values: Values) -> Array:
    """Rows under the header with words wherever the others have numbers, and their copies under repeated headers."""
    columns = [_Column(values, name) for name in values.table.cells]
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
        if has_category or has_identifier or copies.sum() > max(1, 0.2 * len(found)):
            break
        found |= copies
    return found


def _notes(values: Values) -> Array:
    """Rows that start with something unlike its column, and hold nothing else, or no data at the table's end."""
    table = values.table
    columns, found = [_Column(values, name) for name in table.cells], np.zeros(len(table.cells), bool)
    if len(columns) < 2:
        return found
    filled = np.column_stack([~column.cells.among({""}) for column in columns])
    counts, first = filled.sum(axis=1), filled.argmax(axis=1)
    sparse = table.cells.index.isin(list(table.ragged)) | (counts <= max(min(2, len(columns) - 1), len(columns) // 3))
    in_full_rows = {place: columns[place].cells.select(~sparse).counts for place in np.unique(first)}

    def opening(row: int) -> str:
        """The row's first word if it is odd, and no other full row has it."""
        column = columns[first[row]]
        is_new = column.word(row) and in_full_rows[first[row]][column.cells.word[row]] == (not sparse[row])
        return column.word(row) if is_new and column.is_odd(row) else ""

    for row in np.flatnonzero(sparse).tolist():
        word = opening(row)
        found[row] = word.startswith("#") or bool(
            word and counts[row] == 1 and (len(columns) > 2 or PROSE.search(word))
        )
    for row in map(int, np.flatnonzero(~found)[:0:-1]):
        word = opening(row)
        if sparse[row]:
            found[row] = bool(
                word and (PROSE.search(word) or sum(column.cells.word[row] < 0 for column in columns) < 2)
            )
        else:  # A sentence with commas in it can have as many fields as a row.
            others = (column.is_label(row) for column in columns[first[row] + 1 :])
            found[row] = bool(word and PROSE.search(word) and any(others))
        if not found[row]:
            break
    return found & ~find_totals(values) if found.any() else found
