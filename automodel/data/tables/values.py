"""Reading a table's columns as numbers, dates or categories."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from automodel.arrays import Array
from automodel.data.tables import dates
from automodel.data.tables.cells import Cells, distinct_texts, is_numeric
from automodel.data.tables.quantities import MULTIPLES, common_unit, conversion, read_quantity
from automodel.data.tables.table import Table
from automodel.data.text import key, listed, tidy
from automodel.errors import InputError

MISSING = {"", "na", "n/a", "n.a.", "nan", "nat", "null", "<na>", "#n/a", "#na", r"\n", "?", ".", "--", "missing"}
# Among words, these are categories.
MISSING_NUMBER = {"none", "nil", "-", "–", "—", "..", "...", ":", "$ -", "$-", "£ -", "£-", "€ -", "- €"}
SPREADSHEET_ERROR = re.compile(r"#([^\s\d#]+(/0)?[!?]|\w/\w|nv)|err:\d+")  # in any of its languages
REGION_CODE = re.compile(r"(?!NO$|OK$)[A-Z]{2}|EMEA|APAC|LATAM")
TRUTH = {"true": 1, "false": 0}
LARGEST = 1e30
FEWEST_UNCLEAR = 10


@dataclass(frozen=True)
class Spelling:
    """How a file writes its values. What is None is worked out from the values, or refused where it cannot be."""

    decimal: str | None = None
    dayfirst: bool | None = None
    missing: Sequence[str] = ()
    not_missing: Sequence[str] = ()

    @property
    def codes(self) -> list[float]:
        """The numbers that stand for a missing value."""
        quantities = {word: quantity for word in map(key, self.missing) if (quantity := read_quantity(word))}
        return [np.fmin(*quantity[:2]) if "," in word else quantity[0] for word, quantity in quantities.items()]


class Values:
    """A table and the way it is spelt. A value that does not fit its column is refused, with its row."""

    quantity = staticmethod(read_quantity)

    def __init__(self, table: Table, spelling: Spelling) -> None:
        self.table, self.spelling = table, spelling
        self.dayfirst: bool | None = None  # as the file's dates turned out
        self._listed = set(map(key, spelling.missing))
        self._missing = (MISSING - set(map(key, spelling.not_missing))) | self._listed
        self._codes = spelling.codes
        self._cells: dict[str, Cells] = {}
        self.comma_if_unclear = False  # as the decimal mark, since the training file had it

    def select(self, rows: Array) -> Self:
        """Only the rows of this mask."""
        if rows.all():
            return self
        chosen = type(self)(self.table.select(rows), self.spelling)
        chosen._cells = {name: cells.select(rows) for name, cells in self._cells.items()}
        return chosen

    def cells(self, name: str) -> Cells:
        """What each cell of a column holds."""
        if name not in self._cells:
            self._cells[name] = Cells.read(self.table.cells[name], self.quantity)
        return self._cells[name]

    def gaps(self, name: str) -> Array:
        """The rows that are missing, if the column holds numbers or dates."""
        cells = self.cells(name)
        errors = [word for word in cells.words if word.startswith(("#", "err:")) and SPREADSHEET_ERROR.fullmatch(word)]
        gaps = cells.among(self._missing.union(MISSING_NUMBER, errors))
        return gaps | self._coded(name) if self._codes else gaps

    def _coded(self, name: str) -> Array:
        cells = self.cells(name)
        values = cells.with_comma if self.spelling.decimal == "," else cells.with_point
        return np.isin(np.where(np.isnan(values), cells.with_comma, values), self._codes)

    def rough_numbers(self, name: str) -> Array:
        """The numbers under the likelier decimal mark, and NaN for all else. Nothing is refused."""
        cells = self.cells(name)
        point, comma = (np.isfinite(numbers).sum() for numbers in (cells.with_point, cells.with_comma))
        numbers = cells.with_comma if comma > point or self.spelling.decimal == "," else cells.with_point
        return np.where(self.gaps(name) | ~(np.abs(numbers) < LARGEST), np.nan, numbers)

    def known_numbers(self, name: str) -> Array:
        """The `rough_numbers` that are there."""
        numbers = self.rough_numbers(name)
        return numbers[~np.isnan(numbers)]

    def unit(self, name: str) -> str:
        """The unit that the column's numbers are best held in, or ""."""
        cells = self.cells(name)
        return common_unit(list(cells.tally("unit")), money=bool(cells.tally("sign").keys() - {"", "%"}))

    def numbers(self, name: str, unit: str | None = None, markers: Collection[str] = ()) -> Array:
        """In `unit`, or else the column's own. `markers` are words that stand for no number, like a missing value."""
        cells = self.cells(name)
        gaps = self.gaps(name) | cells.among(markers) if markers else self.gaps(name)
        mark = self.spelling.decimal or self._decimal_mark(name, gaps)
        numbers = np.where(gaps, np.nan, cells.with_point if mark == "." else cells.with_comma)
        other_mark = ~gaps & cells.is_number & np.isnan(numbers)
        self.refuse(name, other_mark, f"a number with {mark!r} as its decimal mark (data.decimal)")
        if not TRUTH.keys().isdisjoint(cells.words):
            truths = cells.by_row([TRUTH.get(word, np.nan) for word in cells.words], np.nan)
            numbers = np.where(gaps | cells.is_number, numbers, truths)
        self.refuse(name, ~gaps & ~np.isfinite(numbers), "a finite number")
        self.refuse(name, np.abs(numbers) >= LARGEST, f"small enough to compute with: sizes must be under {LARGEST:g}")
        if len(signs := [sign for sign in cells.tally("sign") if sign]) > 1:
            self.table.warn(f"Column {name!r} mixes {listed(signs)}. Its numbers are read as they stand, unconverted.")
        units = set(cells.tally("unit")) - {""}
        if not units:
            return numbers
        # A model that learnt from bare numbers knows no unit, but 2k is still 2,000.
        if unit is None or (not unit and not units <= MULTIPLES.keys() - ({"m"} if units == {"m"} else set())):
            unit = self.unit(name)
        factors = {other: conversion(other, unit) for other in {quantity.unit for quantity in cells.quantities}}
        numbers = numbers * cells.by_row([factors[quantity.unit] for quantity in cells.quantities], 1.0)
        self.refuse(name, ~gaps & np.isnan(numbers), f"in {unit!r}, the column's unit")
        named = cells.by_row([bool(quantity.unit) for quantity in cells.quantities]) & ~gaps
        if unit and named.any() and (bare := ~named & ~gaps & (numbers != 0)).any():
            self.table.warn(
                f"Column {name!r} has a unit on some numbers, as in {self.table.cell(name, named)!r}. "
                f"Those without one are taken to be in {unit!r}: rows {self.table.rows(bare, 5)}."
            )
        return numbers

    def bounds(self, name: str) -> Array:
        """For each row, −1 if it gives only a limit that the value is below, 1 if one that it is above, or 0."""
        cells = self.cells(name)
        return cells.by_row([quantity.bound for quantity in cells.quantities], 0)

    def _settled_marks(self, name: str, gaps: Array) -> set[str]:
        cells = self.cells(name)
        if cells.with_point is cells.with_comma:
            return set()
        point, comma = ~np.isnan(cells.with_point) & ~gaps, ~np.isnan(cells.with_comma) & ~gaps
        return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}

    @cached_property
    def _file_marks(self) -> set[str]:
        return set().union(*(self._settled_marks(name, self.gaps(name)) for name in self.table.cells))

    def comma_delimiter(self) -> str | None:
        """The file's delimiter, if it has decimal commas. A later file with that delimiter likely has them too."""
        if self.table.delimiter in (None, ","):
            return None
        has_commas = self.spelling.decimal == "," if self.spelling.decimal else self._file_marks == {","}
        return self.table.delimiter if has_commas else None

    def follow(self, dayfirst: bool | None, comma_delimiter: str | None) -> None:
        """Settle what this file leaves open as the training file did."""
        self.dayfirst = dayfirst
        self.comma_if_unclear = comma_delimiter is not None and comma_delimiter == self.table.delimiter

    def _decimal_mark(self, name: str, gaps: Array) -> str:
        cells, marks = self.cells(name), self._settled_marks(name, gaps)
        if len(marks) == 2:  # The rarer mark's values are then the ones refused.
            return "," if np.isnan(cells.with_comma).sum() < np.isnan(cells.with_point).sum() else "."
        if not marks and (unclear := ~gaps & cells.is_number & (cells.with_point != cells.with_comma)).any():
            marks = self._file_marks or ({","} if self.comma_if_unclear else set())
            example = key(self.table.cell(name, unclear))
            if len(marks) != 1 and "," in example and self.table.delimiter != ";":
                raise InputError(
                    f"In column {name!r} of {self.table.source}, the comma in {example!r} may mark decimals or "
                    "thousands. Settle it with data.decimal=comma or data.decimal=point."
                )
            # Real decimals would hardly all have three digits, and none a 0 before the point.
            if not marks and "," not in example and unclear.sum() >= FEWEST_UNCLEAR:
                self.table.warn(
                    f"In column {name!r} of {self.table.source}, the point in {example!r} is read as a decimal mark. "
                    "If it parts thousands, pass data.decimal=comma."
                )
            marks = marks or {"," if "," in example else "."}
        return "," if marks == {","} else "."

    def days(self, name: str, zone: str | None = None) -> Array:
        """Dates, as days since 1970: by the clock of `zone`, or as they are written if that is "", or else in UTC."""
        days = self.rough_days(name, zone)
        if self.table.cells[name].dtype.kind != "M":
            self.refuse(name, ~self.gaps(name) & np.isnan(days), "a date")
        return days

    def rough_days(self, name: str, zone: str | None = None) -> Array:
        """As `days`, with NaN for what is no date."""
        if self.table.cells[name].dtype.kind == "M":
            return dates.days_of_times(self.table.cells[name], zone)
        cells, gaps = self.cells(name), self.gaps(name)
        used = np.unique(cells.word[~gaps & (cells.word >= 0)])
        words, of_words = [cells.words[place] for place in used], np.full(len(cells.words) + 1, np.nan)
        of_words[used] = dates.days_of_words(words, self._day_first(name, words), zone)
        return np.where(cells.is_number, dates.days_of_numbers(self.rough_numbers(name)), of_words[cells.word])

    def hours(self, name: str) -> Array:
        """Times such as 8:30 PM and 3:45, in hours."""
        cells, gaps = self.cells(name), self.gaps(name)
        of_words = [dates.hours_of_word(word) if dates.is_time(word) else np.nan for word in cells.words]
        hours = cells.by_row(of_words, np.nan)
        self.refuse(name, ~gaps & np.isnan(hours), "a time")
        colons = cells.by_row([word.count(":") for word in cells.words], 0)[~gaps]
        if (colons == 1).any() and (colons == 2).any():
            self.table.warn(
                f"Column {name!r} has times of two parts and of three. Two parts are read as hours and minutes. "
                "If they are minutes and seconds, put 0: before them."
            )
        return np.where(gaps, np.nan, hours)

    def _day_first(self, name: str, words: list[str]) -> bool:
        if (shown := dates.day_comes_first(words)) is not None:
            self.dayfirst = shown
        elif self.spelling.dayfirst is not None:
            return self.spelling.dayfirst
        elif self.dayfirst is None and (unclear := next(filter(dates.depends_on_order, words), None)):
            raise InputError(
                f"In column {name!r} of {self.table.source}, {unclear!r} may have the day or the month first. "
                "Settle it with data.dayfirst=true or data.dayfirst=false."
            )
        return bool(self.dayfirst)

    def categories(self, name: str, known: Collection[str] | None = None) -> pd.Series:
        """A key for each row, or None. 1, 1.0 and 1,0 are one category, and so are "yes" and "Yes.".

        `known` are the keys that training found, when these are other rows.
        """
        codes, texts = distinct_texts(self.table.cells[name])
        missing = self._missing
        if known is not None:
            missing = {word for word in missing if word not in known or word in self._listed or not word}
        elif "na" not in self._listed and "na" in missing and self._na_is_a_code(name, texts):
            missing = missing - {"na"}
        keys = [None if word in missing or self._is_code(word) else _category_key(word) for word in map(key, texts)]
        keys = self._without_stray_stops(keys, known)
        keys = keys if known is None else self._as_known(keys, known)
        return pd.Series(np.array(keys, dtype=object)[codes], index=self.table.cells.index, dtype=object)

    def _without_stray_stops(self, keys: list[str | None], known: Collection[str] | None) -> list[str | None]:
        present, kept = (set(keys), ()) if known is None else (known, known)
        return [
            word[:-1] if word and word.endswith(".") and word[:-1] in present and word not in kept else word
            for word in keys
        ]

    def _as_known(self, keys: list[str | None], known: Collection[str]) -> list[str | None]:
        """An unseen category is the known one of the same value, if there is just one: 1001 is 01001, and 1 is true."""
        if not (unseen := {word for word in keys if word and word not in known}):
            return keys
        spelt: dict[object, list[str]] = {}
        for word in known:
            spelt.setdefault(_value(word), []).append(word)
        same = {word: found[0] for word in unseen if len(found := spelt.get(_value(word), [])) == 1}
        return [same.get(word, word) if word else word for word in keys]

    def _is_code(self, word: str) -> bool:
        if not self._codes or not (quantity := read_quantity(word)):
            return False
        return not quantity.unit and any(value in self._codes for value in quantity[:2])

    def _na_is_a_code(self, name: str, texts: Array) -> bool:
        """Namibia among countries, or North America among regions."""
        if not any(text.strip() == "NA" for text in texts):
            return False
        others = [text.strip() for text in texts if key(text) not in self._missing]
        if len(others) < 2 or 2 * sum(bool(REGION_CODE.fullmatch(text)) for text in others) <= len(others):
            return False
        self.table.warn(
            f"In column {name!r}, NA stands among codes such as {others[0]}, so it is read as one of them. "
            "If it means missing, pass data.missing=[NA]."
        )
        return True

    def spellings(self, name: str) -> dict[str, str]:
        """Each category's commonest spelling."""
        texts = self.table.texts(name).map(tidy)
        return texts.groupby(self.categories(name)).agg(lambda group: group.value_counts().index[0]).to_dict()

    def refuse(self, name: str, bad: Array, kind: str, remedy: str | None = None) -> None:
        """Raise an error for the first of the `bad` rows, if there is one: its cell is not of this `kind`."""
        if bad.any():
            table, column = self.table, self.table.cells[name]
            usual = "Correct it, list it in data.missing, or list the column in data.categories."
            if is_numeric(column) or not table.is_file:
                usual = "Correct it, or make it a missing value."
            raise InputError(
                f"Row {column.index[bad][0]} of {table.source} has {table.cell(name, bad)!r:.60} in column "
                f"{name!r}, which is not {kind}. {remedy or usual}"
            )


def _category_key(word: str) -> str:
    word = re.sub(r"^([+-]?\d+)[.,]00?$", r"\1", word)
    return word.replace(",", ".") if re.fullmatch(r"[+-]?\d+,\d+", word) else word


def _value(word: str) -> object:
    """What is left of a category after a trip through a spreadsheet or another program."""
    word = word.strip("'")
    return Decimal(word) if re.fullmatch(r"[+-]?[0-9]+(\.[0-9]+)?", word) else TRUTH.get(word, word)
