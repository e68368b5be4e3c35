"""What every format is read into."""

import datetime
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import pandas as pd

Row = tuple[int, list[str]]  # its number in the file, and its cells
BLANK = re.compile(r"\s*|(?=[\s+:|]*+[-=_]{3})[-=_+:|\s]*")


@dataclass(frozen=True)
class Sheet:
    """One table of a file: `rows` of text among which the header is still to be found, or a `frame` of named columns.

    `kinds` holds what the format itself declares about columns.
    """

    name: str
    rows: list[Row] = field(default_factory=list)
    delimiter: str | None = None
    frame: pd.DataFrame | None = None
    kinds: Mapping[str, str] = field(default_factory=dict)
    warnings: Sequence[str] = ()

    @classmethod
    def of_frame(cls, name: str, frame: pd.DataFrame, kinds: Mapping[str, str] | None = None) -> Self:
        """A sheet whose first row of data is row 1."""
        return cls(name, frame=frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), kinds=kinds or {})

    def top(self, count: int) -> list[list[str]]:
        """The first rows that could be the header."""
        if self.frame is not None:
            return [list(map(cell_text, self.frame.columns))]
        return [cells for _, cells in self.rows[:count]]


def cell_text(value: Any) -> str:
    """A value as a CSV file would hold it."""
    if isinstance(value, str):
        return value
    if value is None or (pd.api.types.is_scalar(value) and pd.isna(value)):
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()
    return str(int(value)) if isinstance(value, float) and value.is_integer() and abs(value) < 1e16 else str(value)


def filled(rows: Iterable[Row]) -> list[Row]:
    """Without the empty rows, and the lines that a printed table is ruled with."""
    return [(line, cells) for line, cells in rows if not BLANK.fullmatch(" ".join(cells))]
