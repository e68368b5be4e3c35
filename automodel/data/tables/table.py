"""A table whose columns have names."""

import difflib
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from automodel.arrays import Array
from automodel.data.tables.cells import distinct_texts
from automodel.data.tables.formats.sheet import cell_text
from automodel.data.text import key, listed
from automodel.errors import InputError

log = logging.getLogger(__name__)

ROW_NAME = "row name"  # for a first column without a name


@dataclass(frozen=True)
class Table:
    """`cells` holds text, or typed values where the format has them. Its index is each row's number in the file.

    `kinds` is what the format declares about columns. `ragged` says, for each row with too few fields or too
    many, how many it has. `warnings` collects what the user should know about the data, and with `logs` they are
    logged too.
    """

    source: str
    cells: pd.DataFrame
    delimiter: str | None = None
    kinds: Mapping[str, str] = field(default_factory=dict)
    ragged: Mapping[int, str] = field(default_factory=dict)
    is_file: bool = True
    warnings: list[str] = field(default_factory=list)
    logs: bool = True

    def warn(self, *messages: str) -> None:
        """Log each warning once, and keep it for the report."""
        for message in messages:
            if message not in self.warnings:
                self.warnings.append(message)
                if self.logs:
                    log.warning("%s", message)

    def select(self, rows: Array) -> Self:
        """Only the rows of this mask."""
        return replace(self, cells=self.cells[rows])

    @cached_property
    def _by_key(self) -> dict[str, str]:
        return {key(column): column for column in self.cells.columns}

    def find_all(self, names: Sequence[object], role: str = "the model needs it") -> list[str]:
        """The columns with these names, whatever their letter case and spacing."""
        columns = self._by_key
        if absent := [str(name) for name in names if key(str(name)) not in columns]:
            others = columns.keys() - {key(str(name)) for name in names}
            close = [columns[match] for match in difflib.get_close_matches(key(absent[0]), others, n=5, cutoff=0.6)]
            hint = (
                f"Did you mean {' or '.join(close)}?"
                if close
                else f"Its columns are: {listed(self.cells.columns):.600}."
            )
            if not close and self.is_file:
                hint += " If that is a row of data, pass data.header=false."
                hint += " If it is several columns, name the delimiter with data.delimiter." * (len(columns) == 1)
            raise InputError(f"{self.source} has no column {listed(list(map(repr, absent)))} ({role}). {hint}")
        return [columns[key(str(name))] for name in names]

    def find(self, name: object, role: str = "the model needs it") -> str:
        """The column with this name. `role` says, in a refusal, what it was wanted for."""
        return self.find_all([name], role)[0]

    def cell(self, name: str, rows: int | Array) -> str:
        """As text, the cell at this position, or in the first of the rows of this mask."""
        return cell_text(self.cells[name].iloc[rows.argmax() if isinstance(rows, np.ndarray) else rows])

    def texts(self, name: str) -> pd.Series:
        """A column as text."""
        codes, texts = distinct_texts(self.cells[name])
        return pd.Series(texts[codes], index=self.cells.index, dtype=object)

    def written(self, names: Sequence[str]) -> pd.DataFrame:
        """These columns as text, under these names however the table spells them."""
        return pd.DataFrame({name: self.texts(self.find(name)) for name in names}, index=self.cells.index)

    def rows(self, mask: Array, most: int = 12) -> str:
        """The numbers of these rows, for a message."""
        return listed(list(map(str, self.cells.index[mask])), most)

    def places(self, identifiers: Sequence[str]) -> pd.DataFrame:
        """Each row's number in the file, and its identifiers."""
        return self.written(identifiers).rename(columns={"row": "row (given)"}).rename_axis("row").reset_index()
