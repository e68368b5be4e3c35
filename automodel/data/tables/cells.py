"""What each cell of a column holds: nothing, a number or a word. Each distinct text is looked at only once."""

import re
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from automodel.arrays import Array
from automodel.data.tables.formats.sheet import cell_text
from automodel.data.tables.quantities import Quantity, read_quantity
from automodel.data.text import key

# Numbers that `float` can read as they stand: whole ones, those that could be thousands, and the rest.
PLAIN = re.compile(r" *[+-]?(?:([0-9]+)|([1-9][0-9]{0,2}\.[0-9]{3})|[0-9]*\.[0-9]+(?:[eE][+-]?[0-9]+)?) *")
NO_NUMBER = Quantity(np.nan, np.nan)


@dataclass(frozen=True)
class Cells:
    """A column, row by row. `with_point` and `with_comma` are its numbers under either decimal mark, or NaN.

    `word` is each row's place in `words` and `quantities`, or −1 for a plain number.
    """

    with_point: Array
    with_comma: Array
    word: Array
    words: list[str]
    quantities: list[Quantity]

    @classmethod
    def read(cls, column: pd.Series, quantity: Callable[[str], Quantity | None] = read_quantity) -> Self:
        """From text, or from a column that has a type already. `quantity` reads the number in a word."""
        if column.dtype.kind == "m":
            column = column / pd.Timedelta(days=1)
        if is_numeric(column):
            numbers = column.to_numpy(np.float64, na_value=np.nan)
            return cls(numbers, numbers, np.isnan(numbers) - 1, [""], [NO_NUMBER])
        codes, texts = distinct_texts(column)
        forms = np.array([(match.lastindex or 3) if (match := PLAIN.fullmatch(text)) else 0 for text in texts], int)
        point, comma, word = np.full(len(texts), np.nan), np.full(len(texts), np.nan), np.full(len(texts), -1)
        point[forms > 0] = texts[forms > 0].astype(np.float64)
        comma[forms == 1], comma[forms == 2] = point[forms == 1], np.round(1000 * point[forms == 2])
        others = forms == 0
        word[others], words = pd.factorize(np.array(list(map(key, texts[others])), dtype=object))
        quantities = [quantity(text) or NO_NUMBER for text in words]
        point[others], comma[others] = np.array([item[:2] for item in quantities]).reshape(-1, 2)[word[others]].T
        return cls(point[codes], comma[codes], word[codes], list(words), quantities)

    def select(self, rows: Array) -> Self:
        """Only these rows."""
        return replace(self, with_point=self.with_point[rows], with_comma=self.with_comma[rows], word=self.word[rows])

    @property
    def is_number(self) -> Array:
        """For each row."""
        return ~(np.isnan(self.with_point) & np.isnan(self.with_comma))

    @cached_property
    def counts(self) -> Array:
        """How many rows have each of `words`."""
        return np.bincount(self.word + 1, minlength=len(self.words) + 1)[1:]

    def by_row(self, of_words: list, plain: object = False) -> Array:
        """A value for each row, from one for each of `words` and one for plain numbers."""
        return np.array([*of_words, plain])[self.word]

    def among(self, words: Collection[str]) -> Array:
        """Whether each row has one of these words."""
        return self.by_row([word in words for word in self.words])

    def where(self, test: Callable[[str], object]) -> Array:
        """Whether each row has a word that passes the test, such as a pattern's `fullmatch`."""
        return self.by_row([bool(test(word)) for word in self.words])

    def tally(self, field: str) -> dict:
        """How many numbers have each value of a `Quantity`'s field, the commonest first."""
        tally = Counter({getattr(NO_NUMBER, field): int((self.word < 0).sum())})
        for quantity, count in zip(self.quantities, self.counts.tolist(), strict=True):
            if quantity is not NO_NUMBER:
                tally[getattr(quantity, field)] += count
        return dict((+tally).most_common())


def is_numeric(column: pd.Series) -> bool:
    """Whether its type is one of numbers or durations. Truth values are categories."""
    return column.dtype.kind in "iufm"


def distinct_texts(column: pd.Series) -> tuple[Array, Array]:
    """Each row's place among the column's distinct values, and those values as text."""
    if column.dtype == object and pd.api.types.infer_dtype(column, skipna=False) != "string":
        column = pd.Series(list(map(cell_text, column)), dtype=object)  # True equals 1, and a list has no hash.
    codes, values = pd.factorize(column.to_numpy() if column.dtype == object else column)
    texts = values if column.dtype == object else list(map(cell_text, values.tolist()))
    if (codes < 0).any():
        codes, texts = np.where(codes < 0, len(texts), codes), [*texts, ""]
    return codes, np.asarray(texts, dtype=object)
