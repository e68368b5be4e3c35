"""A DataFrame as it comes, with text, dates and gaps, as numbers for a model."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from automodel.arrays import Array
from automodel.data.tables.encoding import Column, encode, feature_names, fit_column
from automodel.data.tables.formats.sheet import cell_text
from automodel.data.tables.kinds import FEATURE_KINDS, infer_kind
from automodel.data.tables.table import Table
from automodel.data.tables.values import Spelling, Values
from automodel.data.text import key, tidy


@dataclass(frozen=True)
class FrameEncoding:
    """What was learnt about a DataFrame's columns, in plain values.

    Attributes:
        columns: The encoding of each column that is used.
        kinds: The kind of every column, among them those that are not used: identifier and empty.
        dayfirst: Whether dates written as text had the day first.
    """

    columns: list[Column]
    kinds: dict[str, str]
    dayfirst: bool | None = None

    @classmethod
    def fit(cls, frame: pd.DataFrame) -> Self:
        """Learn from every row. A column's type settles its kind, and text is read as a file's would be."""
        values, rows = _values(frame), np.arange(len(frame))
        kinds = {name: infer_kind(values, name) for name in values.table.cells}
        columns = [fit_column(values, name, kind, rows) for name, kind in kinds.items() if kind in FEATURE_KINDS]
        return cls(columns, kinds, values.dayfirst)

    @property
    def feature_names(self) -> list[str]:
        """A name for each column of `transform`'s result."""
        return [name for column in self.columns for name in feature_names(column)]

    def transform(self, frame: pd.DataFrame) -> Array:
        """Single-precision numbers without gaps, a row for each row. Columns are matched by name."""
        values = _values(frame)
        values.dayfirst = self.dayfirst
        return encode(values, self.columns)


def _values(frame: pd.DataFrame) -> Values:
    names: dict[str, str] = {}
    for place, label in enumerate(frame.columns):
        name = tidy(cell_text(label))
        while key(name) in names:
            name = f"{name} ({place + 1})"
        names[key(name)] = name
    cells = frame.set_axis(pd.Index(list(names.values()), dtype=object), axis=1)
    kinds = {name: "category" for name, dtype in cells.dtypes.items() if isinstance(dtype, pd.CategoricalDtype)}
    return Values(Table("the table", cells, kinds=kinds, is_file=False), Spelling())
