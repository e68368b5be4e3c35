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

    def is_odd(self, row: int, peers: Array | None = None) -> bool:
        """Whether the cell is unlike the column. `peers` counts each word in the rows that are surely data."""
        if not self.present[row] or self.measured[row]:
            return False
        if self.is_measured:
            return True
        if peers is not None and peers[self.cells.word[row]]:
            return False
        if self.usual_words:
            # The start of a usual word is what a file that was cut short ends with.
            return not any(word.startswith(self.word(row)) and word != self.word(row) for word in self.usual_words)
        return bool(PROSE.search(self.word(row))) and not self.is_prose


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
    # Where the columns are only numbered, 1, 2, 3 is a row like any other.
    return found & (len(names) > 4 or not all(map(str.isdigit, names)))


def _units(values: Values) -> Array:
    """Rows under the header with words wherever the others have numbers, and their copies under repeated headers."""
    table = values.table
    columns = [_Column(values, name) for name in table.cells]
    found = np.zeros(len(table.cells), bool)
    for row in range(min(UNIT_ROWS, len(found) - 1)):
        words = numbers = 0
        for column in columns:
            if column.present[row] and column.is_measured:
                # "1000 t" is a unit above bare numbers.
                is_word = not column.measured[row] or (
                    column.word(row) != ""
                    and (column.cells.word < 0).mean() > 0.9
                    and column.cells.quantities[column.cells.word[row]].unit != ""
                )
                words, numbers = words + is_word, numbers + (not is_word)
        if not words or words < 2 * numbers:
            break
        copies = np.logical_and.reduce([column.cells.word == column.cells.word[row] for column in columns])
        others = (column for column in columns if column.present[row] and not column.is_measured)
        if copies.mean() > 0.2 and copies.sum() > 1:
            break
        if any((column.cells.word[~copies] == column.cells.word[row]).any() for column in others):
            break
        # One word among numbers is a typing mistake if the row has a name of its own.
        if words == 1 and any(
            column.present[row] and re.search(r"\d", column.word(row)) and not column.is_measured for column in columns
        ):
            break
        found |= copies
    return found


def _notes(values: Values) -> Array:
    """Rows that start with something unlike its column, and hold nothing else, or little else at the table's end."""
    table = values.table
    names, found = list(table.cells), np.zeros(len(table.cells), bool)
    if len(names) < 2:
        return found
    filled = np.column_stack([~values.cells(name).among({""}) for name in names])
    counts, first = filled.sum(axis=1), filled.argmax(axis=1)
    ragged = table.cells.index.isin(list(table.ragged))
    sparse = ragged | (counts <= max(min(2, len(names) - 1), len(names) // 3))
    columns = {place: _Column(values, names[place]) for place in np.unique(first)}
    peers = {place: column.cells.select(~sparse).counts for place, column in columns.items()}

    def starts_oddly(row: int) -> bool:
        return columns[first[row]].is_odd(row, peers[first[row]])

    def is_prose(row: int) -> bool:
        return bool(PROSE.search(columns[first[row]].word(row)))

    for row in np.flatnonzero(sparse & (counts > 0)):
        alone = counts[row] == 1 and (len(names) > 2 or is_prose(row))
        found[row] = (alone or columns[first[row]].word(row).startswith("#")) and starts_oddly(row)
    for row in range(len(found) - 1, 0, -1):
        if found[row]:
            continue
        has_numbers = sum(values.cells(name).with_point[row] == values.cells(name).with_point[row] for name in names)
        # A note with commas in it can have any number of fields.
        if not (starts_oddly(row) and (is_prose(row) if not sparse[row] else has_numbers <= 1 or is_prose(row))):
            break
        if not sparse[row] and not any(
            _Column(values, name).is_odd(row) and _Column(values, name).is_measured
            for name in names
            if name != names[first[row]]
        ):
            break
        found[row] = True
    return found & ~find_totals(values) if found.any() else found
