"""Dates, as days since 1970."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from automodel.arrays import Array

DAY_OR_MONTH = re.compile(r"(\d\d?)([-/.]|\. )(\d\d?)\2(\d{4}|\d\d)(?:,?( .*))?")
EAST_ASIAN = re.compile(r"(\d{4})[年년] ?(\d\d?)[月월] ?(\d\d?)[日일]( .*)?")
DATE = re.compile(
    rf"{DAY_OR_MONTH.pattern}|\d{{4}}[-/.]\d\d?[-/.]\d\d?([t ].*)?|{EAST_ASIAN.pattern}"
    r"|(\w+,? )?(\d\d?(st|nd|rd|th)?[-. ]+[a-z]{3,9}\.?|[a-z]{3,9}\.? \d\d?(st|nd|rd|th)?)[-, ]+(\d{4}|\d\d)( .*)?"
)
MONTH = re.compile(
    r"(19|20)\d\d[-/](0[1-9]|1[0-2])|(0[1-9]|1[0-2])[-/](19|20)\d\d"
    r"|(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(tember)?|oct(ober)?|(nov|dec)(ember)?)"
    r"[- ](19|20)\d\d"
)
SPREADSHEET_1970 = 25_569  # Spreadsheets count days from the end of 1899.
DAYS_PER_YEAR = 365.2425


def day_comes_first(words: Iterable[str]) -> bool | None:
    """What dates such as 31/01/2024 show about the order, or None if they leave it open."""
    parts = [match for word in words if (match := DAY_OR_MONTH.fullmatch(word))]
    if any(int(part[1]) > 12 or "." in part[2] for part in parts):
        return True
    return False if any(int(part[3]) > 12 for part in parts) else None


def depends_on_order(word: str) -> bool:
    """Whether it is another date with the day first than with the month first."""
    return bool((part := DAY_OR_MONTH.fullmatch(word)) and part[1] != part[3])


def days_of_words(words: Sequence[str], dayfirst: bool) -> Array:
    """NaN for a word that is no date. A month stands for its first day."""
    texts = [
        _year_first(word, dayfirst).upper() if DATE.fullmatch(word) or MONTH.fullmatch(word) else None for word in words
    ]
    return days_of_times(pd.to_datetime(pd.Series(texts, dtype=object), format="mixed", utc=True, errors="coerce"))


def days_of_times(times: pd.Series) -> Array:
    """Times without a zone are taken as UTC."""
    since = pd.to_datetime(times, utc=True) - pd.Timestamp(0, unit="s", tz="UTC")
    return (since / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)


def days_of_numbers(numbers: Array) -> Array:
    """From 20240131, a spreadsheet's count of days, or Unix seconds or milliseconds: their sizes tell them apart.

    NaN for a number that is none of these between about 1950 and 2100.
    """
    days = np.select(
        [(low < numbers) & (numbers < high) for low, high in ((18_000, 73_000), (1e8, 4.1e9), (1e11, 4.1e12))],
        [numbers - SPREADSHEET_1970, numbers / 86_400, numbers / 86_400_000],
        np.nan,
    )
    if (compact := (numbers > 1900_00_00) & (numbers < 2100_00_00) & (np.floor(numbers) == numbers)).any():
        texts = pd.Series(numbers[compact].astype(np.int64).astype(str))
        days[compact] = days_of_times(pd.to_datetime(texts, format="%Y%m%d", errors="coerce"))
    return days


def _year_first(word: str, dayfirst: bool) -> str:
    """pandas would swap day and month in just the rows where the other order fails."""
    if part := EAST_ASIAN.fullmatch(word):
        return f"{part[1]}-{int(part[2]):02}-{int(part[3]):02}{part[4] or ''}"
    if not (part := DAY_OR_MONTH.fullmatch(word)):
        return word
    day, month, year = int(part[1 if dayfirst else 3]), int(part[3 if dayfirst else 1]), int(part[4])
    year += 0 if year > 99 else 2000 if year < 69 else 1900
    return f"{year}-{month:02}-{day:02}{part[5] or ''}" if month <= 12 else "no date"
