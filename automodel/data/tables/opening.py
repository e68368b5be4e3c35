"""From a file or a DataFrame to its rows of data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from automodel.data.tables.clutter import without_clutter
from automodel.data.tables.formats.sheets import Hints, read_sheets
from automodel.data.tables.header import find_table, named_table
from automodel.data.tables.values import Spelling, Values
from automodel.errors import InputError, check_choice

DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}

Names = Sequence[str] | str


@dataclass(frozen=True)
class Reading:
    """The user's word on what a file leaves open; see docs/your-data.md. `literal` is as in `Spelling`."""

    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    missing: Names = ()
    not_missing: Names = ()
    header: bool | None = None
    literal: bool = False

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("data.decimal", self.decimal, DECIMAL_MARKS)
        for name in ("dayfirst", "header"):
            if getattr(self, name) not in (None, True, False):
                raise InputError(f"data.{name}={getattr(self, name)!r} is not valid. Give true or false.")
        if self.header is not None and not isinstance(self.header, bool):
            raise InputError(
                f"data.header={self.header!r} is not valid. Give true or false; its row is found by itself."
            )


def open_table(source: str | Path | pd.DataFrame, expected: Sequence[str], reading: Reading) -> Values:
    """The table that has the `expected` columns. A DataFrame keeps all its rows, and a file those that are data."""
    decimal, missing, kept = (
        DECIMAL_MARKS.get(str(reading.decimal)),
        as_list(reading.missing),
        as_list(reading.not_missing),
    )
    spelling = Spelling(decimal, reading.dayfirst, missing, kept, reading.literal)
    if isinstance(source, pd.DataFrame):
        table = named_table("the table", source.set_axis(pd.RangeIndex(1, len(source) + 1)))
        return Values(replace(table, is_file=False), spelling)
    expected = () if reading.header is False else expected
    sheet, encoding = (None if value is None else str(value) for value in (reading.sheet, reading.encoding))
    hints = Hints(expected, sheet, encoding, reading.delimiter, reading.literal)
    try:
        sheets = read_sheets(Path(str(source)).expanduser(), hints)
        header = True if reading.literal and reading.header is None else reading.header
        return without_clutter(Values(find_table(sheets, str(source), expected, sheet, header), spelling))
    except MemoryError:
        raise InputError(
            f"{source} is too large for this process's limit on memory. Use a sample of its rows."
        ) from None


def as_list(names: Any) -> list[str]:
    """An option that takes a list may be given one name, or None."""
    return [str(name) for name in (names if isinstance(names, list | tuple) else [] if names is None else [names])]
