"""Dates, as days since 1970, and times, as hours."""

import datetime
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
ISO = re.compile(r"[12][0-9]{3}-[0-9]{2}-[0-9]{2}([T ][0-9]{2}:[0-9]{2}(:[0-9]{2}(\.[0-9]{1,6})?)?)?")
TIME = re.compile(r"(?i)(\d{1,3})(?::([0-5]\d)(?::([0-5]\d))?([.,]\d+)?|(?= ?[ap])) ?(?:([ap])\.?m\.?|h|uhr)?")
OFFSET = re.compile(r"(?<=:\d\d)(\.\d+)?( ?[AP]M)? ?(?:Z|(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?|UTC|GMT)$")
SPREADSHEET_1970 = 25_569  # Spreadsheets count days from the end of 1899.
DAYS_PER_YEAR = 365.2425


def day_comes_first(words: Iterable[str]) -> bool | None:
    """What dates such as 31/01/2024 show about the order, or None if they leave it open."""
    parts = [match for word in words if (match := DAY_OR_MONTH.fullmatch(word))]
    if any(int(part[1]) > 12 or "." in part[2] for part in parts):
        return True
    return False if any(int(part[3]) > 12 for part in parts) else None


def other_reading(words: Iterable[str], is_named_as_date: bool) -> str | None:
    """What else dates with a year of two digits may be, and the remedy, if their parts suggest it."""
    parts = [part for word in words if (part := DAY_OR_MONTH.fullmatch(word)) and len(part[4]) == 2]
    if not is_named_as_date and any(part[2] == "." and len(part[1] + part[3]) < 4 for part in parts):
        return "If they are versions, make the column one of categories (data.categories)."
    firsts, lasts = ({int(part[place]) for part in parts} for place in (1, 4))
    if len(lasts) > len(firsts) and max(lasts) <= 31:  # Days vary more than years do.
        return "If the year comes first, write it with four digits."
    return None


def depends_on_order(word: str) -> bool:
    """Whether it is another date with the day first than with the month first."""
    return bool((part := DAY_OR_MONTH.fullmatch(word)) and part[1] != part[3])


def days_of_words(words: Sequence[str], dayfirst: bool, zone: str | None = None) -> Array:
    """NaN for a word that is no date. A month stands for its first day."""
    texts = [
        _year_first(word, dayfirst).upper() if DATE.fullmatch(word) or MONTH.fullmatch(word) else None for word in words
    ]
    bare = [text and OFFSET.sub(r"\1\2", text) for text in texts] if zone is not None else texts
    times = pd.to_datetime(
        pd.Series(bare if zone == "" else texts, dtype=object), format="mixed", utc=True, errors="coerce"
    )
    # A time that names no zone is a local one already.
    zoned = [text != without for text, without in zip(texts, bare, strict=True)]
    return np.where(zoned, days_of_times(times, zone), days_of_times(times)) if zone else days_of_times(times)


def days_of_iso(text: str) -> float:
    """Quickly, for a date such as 2024-01-31 08:30. Any other text is a ValueError."""
    if not ISO.fullmatch(text):
        raise ValueError(text)
    return (datetime.datetime.fromisoformat(text) - datetime.datetime(1970, 1, 1)) / datetime.timedelta(days=1)


def is_time(word: str) -> bool:
    """Whether it is a time of day, or a duration that is written like one."""
    return bool((part := TIME.fullmatch(word)) and (int(part[1]) <= 12 if part[5] else part[2]))


def hours_of_word(word: str) -> float:
    """8:30 PM is 20.5. What is no time is a ValueError."""
    if not (part := TIME.fullmatch(word)) or not is_time(word):
        raise ValueError(word)
    hours = int(part[1]) % 12 + 12 * (part[5].lower() == "p") if part[5] else int(part[1])
    fraction = float((part[4] or "0").replace(",", ".")) / (3600 if part[3] else 60)
    return hours + int(part[2] or 0) / 60 + int(part[3] or 0) / 3600 + fraction


def zone_name(column: pd.Series) -> str:
    """The time zone of a column that has one by a name, or ""."""
    name = str(getattr(column.dtype, "tz", ""))
    return name if re.fullmatch(r"[\w/+:-]+", name) else ""


def days_of_times(times: pd.Series, zone: str | None = None) -> Array:
    """`zone` is as in `Values.days`. Times without a zone are taken as they stand."""
    if zone is not None and times.dt.tz is not None:
        times = (times.dt.tz_convert(zone) if zone else times).dt.tz_localize(None)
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
