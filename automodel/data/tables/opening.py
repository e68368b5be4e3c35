"""From a file or a DataFrame to its rows of data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from automodel.arrays import Array
from automodel.data.tables import encoding, kinds
from automodel.data.tables.clutter import CLUTTER, without_clutter
from automodel.data.tables.formats.sheets import Hints, read_sheets
from automodel.data.tables.header import find_table, named_table
from automodel.data.tables.values import Spelling, Values
from automodel.errors import InputError, check_choice

DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}

Names = Sequence[str] | str


@dataclass(frozen=True)
class Conventions:
    """The steps of reading and encoding a table that a model's features depend on, and no option changes."""

    values: type[Values] = Values
    clutter: Mapping[str, Callable[[Values], Array]] = field(default_factory=lambda: CLUTTER)
    header: bool | None = None
    hints: Hints = field(default_factory=Hints)
    infer_kind: Callable[..., str] = kinds.infer_kind
    fit_column: Callable[..., encoding.Column] = encoding.fit_column


def _fit_but_for_text(values: Values, name: str, kind: str, train: Array, scores: int) -> encoding.Column:
    return {"name": name, "kind": kind} if kind == "text" else encoding.fit_column(values, name, kind, train, scores)


TODAY = Conventions()
RAW_TEXT = Conventions(fit_column=_fit_but_for_text)  # for a model that reads texts itself: they become no features


@dataclass(frozen=True)
class Reading:
    """The user's word on what a file leaves open; see docs/reading.md."""

    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    missing: Names = ()
    not_missing: Names = ()
    header: bool | None = None
    conventions: Conventions = TODAY

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("data.decimal", self.decimal, DECIMAL_MARKS)
        if self.dayfirst not in (None, True, False):
            raise InputError(f"data.dayfirst={self.dayfirst!r} is not valid. Give true or false.")
        if not isinstance(header := self.header, bool | None):
            raise InputError(f"data.header={header!r} is not valid. Give true or false; its row is found by itself.")

    @property
    def spelling(self) -> Spelling:
        """What it says about values."""
        decimal = DECIMAL_MARKS.get(str(self.decimal))
        return Spelling(decimal, self.dayfirst, as_list(self.missing), as_list(self.not_missing))


def open_table(source: str | Path | pd.DataFrame, expected: Sequence[str], reading: Reading) -> Values:
    """The table that has the `expected` columns. A DataFrame keeps all its rows, and a file those that are data."""
    conventions = reading.conventions
    if isinstance(source, pd.DataFrame):
        table = named_table("the table", source.set_axis(pd.RangeIndex(1, len(source) + 1)))
        return conventions.values(replace(table, is_file=False), reading.spelling)
    expected = () if reading.header is False else expected
    sheet, charset = (None if value is None else str(value) for value in (reading.sheet, reading.encoding))
    hints = replace(conventions.hints, expected=expected, sheet=sheet, encoding=charset, delimiter=reading.delimiter)
    try:
        sheets = read_sheets(Path(str(source)).expanduser(), hints)
        header = conventions.header if reading.header is None else reading.header
        table = find_table(sheets, str(source), expected, sheet, header)
        table.warn(*(warning for item in sheets for warning in item.warnings))
        return without_clutter(conventions.values(table, reading.spelling), conventions.clutter)
    except MemoryError:
        raise InputError(
            f"{source} is too large for this process's limit on memory. Use a sample of its rows."
        ) from None


def as_list(names: Any) -> list[str]:
    """An option that takes a list may be given one name, or None."""
    return [str(name) for name in (names if isinstance(names, list | tuple) else [] if names is None else [names])]
