"""Reading a column's text as numbers, dates or categories."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from automodel.arrays import Array
from automodel.data.tables.header import Table
from automodel.data.text import key, tidy
from automodel.errors import InputError

MISSING = {"", "na", "n/a", "n.a.", "nan", "nat", "null", "<na>", "#n/a", "#na", r"\n", "?", ".", "--", "missing"}
MISSING_NUMBER = {"none", "nil", "-", "–", "—", "#value!", "#div/0!"}  # Among words, these are categories.
SYMBOLS = str.maketrans({"−": "-", **dict.fromkeys("$€£¥%'’ \xa0\u202f")})
NUMBER = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}(\{group}\d{{3}})+)(\{mark}\d*)?|\{mark}\d+)(e[+-]?\d+)?|[+-]?inf(inity)?"
    )
    for mark, group in (".,", ",.")
}
DAY_OR_MONTH = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)( .*)?")
DATE = re.compile(
    rf"{DAY_OR_MONTH.pattern}|\d{{4}}[-/.]\d\d?[-/.]\d\d?([t ].*)?"
    r"|(\w+,? )?(\d\d?[-. ]+[a-z]{3,9}\.?|[a-z]{3,9}\.? \d\d?)[-, ]+(\d{4}|\d\d)( .*)?"
)


@dataclass(frozen=True)
class Spelling:
    """How a file writes its values. What is None is worked out from the values, or refused where it cannot be."""

    decimal: str | None = None
    dayfirst: bool | None = None
    missing: Sequence[str] = ()


class Values:
    def __init__(self, table: Table, spelling: Spelling) -> None:
        self.table, self.spelling = table, spelling
        self._missing = MISSING | {key(str(word)) for word in spelling.missing}
        self._file_marks: set[str] | None = None
        self.dayfirst: bool | None = None  # as the file's dates turned out

    def _words(self, name: str, missing: set[str]) -> tuple[Array, list[str]]:
        """Each row's place among the column's distinct words, or −1 where it is missing."""
        codes, texts = pd.factorize(self.table.cells[name].to_numpy())
        merged, words = pd.factorize(
            np.array([None if (word := key(text)) in missing else word for text in texts], dtype=object)
        )
        return merged[codes], list(words)

    def _number_words(self, name: str) -> tuple[Array, list[str]]:
        return self._words(name, self._missing | MISSING_NUMBER)

    def shares(self, name: str) -> tuple[float, float]:
        """How much of what the column holds looks like numbers, and like dates."""
        codes, words = self._number_words(name)
        if not words:
            return 0.0, 0.0
        numeric = np.array([bool(_marks(word)) for word in words])
        dated = np.array(
            [not number and bool(DATE.fullmatch(word)) for word, number in zip(words, numeric, strict=True)]
        )
        return numeric[codes[codes >= 0]].mean(), dated[codes[codes >= 0]].mean()

    def numbers(self, name: str) -> Array:
        codes, words = self._number_words(name)
        mark = self.spelling.decimal or self._decimal_mark(name, words)
        table = str.maketrans({"," if mark == "." else ".": None, mark: "."})
        parsed = np.array(
            [float(word.translate(SYMBOLS).translate(table)) if mark in _marks(word) else np.nan for word in words]
        )
        self._refuse(name, codes, ~(np.abs(parsed) < 1e30), "a finite number")
        return np.append(parsed, np.nan)[codes]

    def _decimal_mark(self, name: str, words: list[str]) -> str:
        marks = _settled_marks(words)
        unclear = next((word for word in words if re.search("[.,]", word) and len(_marks(word)) == 2), None)
        if not marks and unclear is not None:
            if self._file_marks is None:
                self._file_marks = set().union(
                    *(_settled_marks(self._number_words(other)[1]) for other in self.table.cells)
                )
            marks = self._file_marks
            if len(marks) != 1 and "," in unclear and self.table.delimiter != ";":
                raise InputError(
                    f"In column {name!r} of {self.table.source}, the comma in {unclear!r} may mark decimals or "
                    "thousands. Settle it with data.decimal=comma or data.decimal=point."
                )
            marks = marks or {"," if "," in unclear else "."}
        return "," if marks == {","} else "."

    def days(self, name: str) -> Array:
        """Since 1970."""
        codes, words = self._number_words(name)
        dayfirst = self._day_first(name, words)
        texts = pd.Series([self._year_first(word, dayfirst).upper() for word in words], dtype=object)
        parsed = pd.to_datetime(texts, format="mixed", utc=True, errors="coerce")
        self._refuse(
            name,
            codes,
            parsed.isna().to_numpy() | np.array([not DATE.fullmatch(word) for word in words], bool),
            "a date",
        )
        return np.append(((parsed - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)).to_numpy(float), np.nan)[codes]

    def _day_first(self, name: str, words: list[str]) -> bool:
        parts = [match for word in words if (match := DAY_OR_MONTH.fullmatch(word))]
        if any(int(part[1]) > 12 or part[2] == "." for part in parts):
            self.dayfirst = True
        elif any(int(part[3]) > 12 for part in parts):
            self.dayfirst = False
        elif self.spelling.dayfirst is not None:
            return self.spelling.dayfirst
        elif self.dayfirst is None and (unclear := next((part[0] for part in parts if part[1] != part[3]), None)):
            raise InputError(
                f"In column {name!r} of {self.table.source}, {unclear!r} may have the day or the month first. "
                "Settle it with data.dayfirst=true or data.dayfirst=false."
            )
        return bool(self.dayfirst)

    @staticmethod
    def _year_first(word: str, dayfirst: bool) -> str:
        """pandas would swap day and month in just the rows where the other order fails."""
        if not (part := DAY_OR_MONTH.fullmatch(word)):
            return word
        day, month, year = int(part[1 if dayfirst else 3]), int(part[3 if dayfirst else 1]), int(part[4])
        year += 0 if year > 99 else 2000 if year < 69 else 1900
        return f"{year}-{month:02}-{day:02}{part[5] or ''}" if month <= 12 else "no date"

    def categories(self, name: str) -> pd.Series:
        """A key for each row, or None. 1, 1.0 and 1,0 are one category."""
        codes, words = self._words(name, self._missing)
        keys = [re.sub(r"^([+-]?\d+)[.,]00?$", r"\1", word) for word in words]
        keys = [word.replace(",", ".") if re.fullmatch(r"[+-]?\d+,\d+", word) else word for word in keys]
        return pd.Series(np.array([*keys, None], dtype=object)[codes], index=self.table.cells.index, dtype=object)

    def spellings(self, name: str) -> dict[str, str]:
        """Each category's commonest spelling."""
        texts = self.table.cells[name].map(tidy)
        return texts.groupby(self.categories(name)).agg(lambda group: group.value_counts().index[0]).to_dict()

    def _refuse(self, name: str, codes: Array, bad: Array, kind: str) -> None:
        if bad.any():
            line = self.table.cells.index[np.argmax(codes == np.argmax(bad))]
            raise InputError(
                f"Row {line} of {self.table.source} has {self.table.cells.at[line, name]!r:.60} in column {name!r}, "
                f"which is not {kind}. Correct it, list it in data.missing, or list the column in data.categories."
            )


def _marks(word: str) -> list[str]:
    """The decimal marks under which the word is a number."""
    if " " in word and re.search(r"\d \d(?!\d\d(\D|$))", word):
        return []
    bare = word.translate(SYMBOLS)
    return [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(bare)]


def _settled_marks(words: list[str]) -> set[str]:
    return {marks[0] for word in words if len(marks := _marks(word)) == 1}
