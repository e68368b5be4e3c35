"""Titles, comments and footnotes among a table's rows."""

import re

import numpy as np

from automodel.arrays import Array
from automodel.data.tables.totals import find_totals
from automodel.data.tables.usual import FEWEST_ALIKE, PROSE, Usual
from automodel.data.tables.values import Values


def find_notes(values: Values) -> Array:
    """Rows that start with something unlike its column, and hold nothing else, or no data at the table's end."""
    table = values.table
    columns, found = [Usual(values, name) for name in table.cells], np.zeros(len(table.cells), bool)
    if len(columns) < 2:
        return found
    filled = np.column_stack([~column.cells.among({""}) for column in columns])
    counts, first = filled.sum(axis=1), filled.argmax(axis=1)
    ragged = table.cells.index.isin(list(table.ragged))
    sparse = ragged | (counts <= max(min(2, len(columns) - 1), len(columns) // 3))
    in_full_rows = {place: columns[place].cells.select(~sparse).counts for place in np.unique(first)}
    full = ~sparse
    wordy = {place for place in in_full_rows if full.sum() >= FEWEST_ALIKE and not columns[place].measured[full].any()}
    # Rows to be predicted may hold a year or another number, and nothing else.
    yearless = {
        place
        for place in in_full_rows
        if len(columns) > 2
        and columns[place].years.mean() < 0.5
        and not ((counts == 1) & columns[place].measured & ~columns[place].years).any()
    }

    def opening(row: int) -> str:
        """The row's first word if it is odd, and no other full row has it."""
        column = columns[first[row]]
        is_new = column.word(row) and in_full_rows[first[row]][column.cells.word[row]] == (not sparse[row])
        return column.word(row) if is_new and column.is_odd(row, not ragged[row]) else ""

    def is_stray(row: int) -> bool:
        """A year on its own, or a number or a sign that opens a column of words and has no data beside it."""
        column, is_wordy = columns[first[row]], first[row] in wordy
        if re.search(r"\w", column.word(row)) or not all(other.is_label(row) for other in rest(row)):
            return False
        if is_wordy:
            return len(columns) > 2 or bool(column.years[row])
        return counts[row] == 1 and bool(column.years[row]) and (bool(ragged[row]) or first[row] in yearless)

    def is_data(row: int) -> bool:
        """Whether a row with gaps goes on as the others do, though it opens with a new word."""
        has_category = any(column.word(row) in column.usual_words for column in rest(row))
        has_one_gap = counts[row] == len(columns) - 1 and any(column.inner[row] for column in rest(row))
        return not ragged[row] and (has_category or has_one_gap)

    def rest(row: int) -> list[Usual]:
        return [columns[place] for place in np.flatnonzero(filled[row])[1:]]

    for row in np.flatnonzero(sparse).tolist():
        word = opening(row)
        is_alone = bool(word and counts[row] == 1 and (len(columns) > 2 or PROSE.search(word)))
        found[row] = word.startswith("#") or is_alone or is_stray(row)
    for row in map(int, np.flatnonzero(~found)[:0:-1]):
        word = opening(row)
        if sparse[row]:
            found[row] = bool(
                word
                and not is_data(row)
                and (PROSE.search(word) or sum(column.cells.word[row] < 0 for column in columns) < 2)
            )
        else:  # A sentence with commas in it can have as many fields as a row.
            others = (column.is_label(row) for column in columns[first[row] + 1 :])
            found[row] = bool(word and PROSE.search(word) and any(others))
        if not found[row]:
            break
    return found & ~find_totals(values) if found.any() else found
