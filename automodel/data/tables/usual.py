"""What a column usually holds, against which a cell can look out of place."""

import re
from functools import cached_property

import numpy as np

from automodel.arrays import Array
from automodel.data.tables.dates import DATE
from automodel.data.tables.values import Values

FEWEST_ALIKE = 8  # rows, to tell what a column of words usually holds
PROSE = re.compile(r"\S[:：]( |$|[^\x00-\x7f])|\S \S+ \S|^[*#†©※(\[]|^\W+$|^(source|notes?)\b")


class Usual:
    """One column's habits. A row is given by its position."""

    def __init__(self, values: Values, name: str) -> None:
        self.cells, self.present = values.cells(name), ~values.gaps(name)

    @cached_property
    def measured(self) -> Array:
        """The rows with a number or a date."""
        return self.present & (self.cells.is_number | self.cells.where(DATE.fullmatch))

    @cached_property
    def is_measured(self) -> bool:
        return self.measured.sum() >= max(0.5 * self.present.sum(), 1)

    @cached_property
    def is_bare(self) -> bool:
        return bool((self.cells.word < 0).mean() > 0.9)

    @cached_property
    def inner(self) -> Array:
        """The rows with a number between others of the column."""
        numbers = self.cells.with_point
        return (numbers > np.fmin.reduce(numbers)) & (numbers < np.fmax.reduce(numbers))

    @cached_property
    def years(self) -> Array:
        """The rows with a bare number that could be a year."""
        return (self.cells.word < 0) & np.isin(self.cells.with_point, np.arange(1900, 2100))

    @cached_property
    def usual_words(self) -> list[str]:
        """None where the words hardly repeat."""
        common = (self.cells.counts > 1) & (np.array(self.cells.words, dtype=object) != "")
        repeats = self.present.sum() >= FEWEST_ALIKE and self.cells.counts[common].sum() > 0.7 * self.present.sum()
        return [word for word, is_common in zip(self.cells.words, common, strict=True) if is_common and repeats]

    @cached_property
    def is_prose(self) -> bool:
        return self.cells.where(PROSE.search).sum() > 0.5 * self.present.sum()

    def word(self, row: int) -> str:
        return self.cells.words[self.cells.word[row]] if self.cells.word[row] >= 0 else ""

    def is_label(self, row: int) -> bool:
        """Whether the cell is a word among numbers or dates, as "kg" is, and "1000 t" among bare numbers."""
        if not (self.present[row] and self.is_measured and self.word(row)):
            return False
        has_unit = self.cells.quantities[self.cells.word[row]].unit != ""
        return bool(not self.measured[row] or (has_unit and self.is_bare))

    def is_measurement(self, row: int) -> bool:
        """Whether the cell is a number or date that could not be a unit, as 1000 and a year could."""
        if not (self.is_measured and self.measured[row]) or self.is_label(row):
            return False
        return not (self.years[row] or self.cells.with_point[row] in (0, 1, 10, 100, 1e3, 1e6))

    def is_odd(self, row: int, is_whole: bool) -> bool:
        """Whether the cell is unlike the rest of the column."""
        if self.is_measured or not (word := self.word(row)) or not self.present[row]:
            return self.is_label(row)
        if self.usual_words:
            # The start of a usual word is what a file that was cut short ends with.
            return is_whole or not any(usual.startswith(word) and usual != word for usual in self.usual_words)
        return bool(PROSE.search(word)) and not self.is_prose
