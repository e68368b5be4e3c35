"""What kind of thing a column holds, judged by its values and its name."""

import re
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pandas as pd

from automodel.arrays import Array
from automodel.data.tables.cells import is_numeric
from automodel.data.tables.dates import DATE, MONTH, days_of_numbers, is_time
from automodel.data.tables.quantities import conversion
from automodel.data.tables.table import ROW_NAME
from automodel.data.tables.values import Values
from automodel.data.text import listed
from automodel.data.tfidf import UNSPACED

FEATURE_KINDS = ("number", "category", "date", "time", "text")
MOSTLY = 0.8  # With this share of numbers or dates, the rest are taken for mistakes and named.
MANY = 20  # distinct numbers, which are then measurements rather than classes
MOST_MARKERS = 5
NO_VALUE = re.compile(
    r"unknown|not (available|applicable|measured|recorded)|no data|pending|tb[acd]|n[./]?[ad]\.?|k\. ?a\.|unbekannt"
    r"|inconnue?|desconocid[oa]|нет данных|不明|未知|undefined|\((blank|null|empty)\)|bdl|trace|< ?\D+|[\W_]+"
)
RUN_ON_ID = "(customer|user|client|patient|subject|store|product|item|order)id|(kunden|artikel|auftrags)(nummer|nr)"
ID_NAME = re.compile(rf"(?i:(.*[ _.-])?(id|index|key|uuid|no\.?|nr|number)|#|row|{RUN_ON_ID})|.*[a-z](Id|ID)")
# Such a name may be a measurement's too, as in Reynolds number and price index.
DOUBTFUL_NAME = re.compile(r"(?i)(.*[ _.-])?(no\.?|nr|number)|.+[ _.-]index")
CHANCE = 0.001  # of taking an identifier for a measurement
CODE_NAME = re.compile(
    r"(?i:(.*[ _.-])?(id|code|(zip|post|postal)(code)?|pincode|plz|postleitzahl|cep|fips|naics|sku|type|category)"
    rf"|c[oó]digo.*|code[ _]postal|邮编|郵便番号|{RUN_ON_ID})|.*[a-z](Id|ID|Code|Zip|Type|Category|SubClass)"
)
DATE_NAME = re.compile(
    r"(?i:.*(?<!up)(date|datum|timestamp|日期|日付)|(date|fecha|дата)[ _].*|day|dob|fecha|дата|.*_at)"
)


def is_identifier(values: Values, name: str, numbers: Array, train: Array, wanted: Array) -> bool:
    """Whether whole numbers only tell the rows apart. Where the name leaves it in doubt, the target settles it."""
    distinct = _distinct(numbers)
    if distinct < len(numbers) and not _hardly_repeat(distinct, len(numbers)):
        return False
    # In a file that is sorted by the target, a count of the rows predicts it too.
    if counts_rows(numbers):
        return True
    if DOUBTFUL_NAME.fullmatch(name):
        return not _predicts(values.rough_numbers(name)[train], wanted)
    return bool(ID_NAME.fullmatch(name))


def counts_rows(numbers: Array) -> bool:
    """Whether these whole numbers leave none out. Ages from 18 to 65, or the years of a series, do so too."""
    return _distinct(numbers) == np.ptp(numbers) + 1 > 9 and not 1 < numbers.min() < 100 and not are_years(numbers)


def _predicts(numbers: Array, wanted: Array) -> bool:
    """Whether the target's ranks differ beyond chance between the column's small, middling and large values."""
    from sklearn.feature_selection import f_classif

    known = ~np.isnan(numbers)
    if known.sum() < 6 or not (varies := np.ptp(wanted[known], axis=0) > 0).any():
        return False
    bands = numbers[known].argsort().argsort() * np.clip(known.sum() // 10, 2, 8) // known.sum()
    with np.errstate(divide="ignore"):
        chances = f_classif(pd.DataFrame(wanted[known][:, varies]).rank(), bands)[1]
    return bool(chances.min() * len(chances) < CHANCE)


def infer_kind(
    values: Values, name: str, train: Array, wanted: Array, identifies: Callable[..., bool] = is_identifier
) -> str:
    """One of `FEATURE_KINDS`, or identifier or empty. `wanted` are the `scores.outcomes` of the `train` rows."""
    if name == ROW_NAME:
        return "identifier"
    if name in values.table.kinds:
        return values.table.kinds[name]
    if holds_dates(values, name):
        return "date"
    if holds_numbers(values, name):
        return _kind_of_numbers(values, name, lambda numbers: identifies(values, name, numbers, train, wanted))
    cells, present = values.cells(name), ~values.gaps(name)
    kind, timed = kind_of_words(values, name), list(map(is_time, cells.words))
    # A few times, such as the starts of shifts, do as well as categories. So do ratios such as 1:20.
    if present.any() and cells.by_row(timed)[present].mean() >= MOSTLY and (sum(timed) > MANY or kind != "category"):
        return "time"
    return kind


def holds_dates(values: Values, name: str) -> bool:
    """Whether the column is one of dates: by its type, in words, or in numbers such as 20240131."""
    column = values.table.cells[name]
    if column.dtype.kind == "M":
        return True
    cells, present = values.cells(name), ~values.gaps(name)
    dated = cells.where(DATE.fullmatch) & ~cells.is_number
    # Months must all fit, since seasons such as 2011-12 and 2012-13 look much the same.
    months = (place >= 0 and MONTH.fullmatch(cells.words[place]) for place in cells.word[present])
    if present.any() and (dated[present].mean() >= MOSTLY or all(months)):
        return True
    if _is_typed(values, name) or not len(numbers := values.known_numbers(name)):
        return False
    compact = numbers.min() > 1900_00_00 and numbers.max() < 2100_00_00 and len(numbers) > 9
    if not (DATE_NAME.fullmatch(name) or (compact and not ID_NAME.fullmatch(name))):
        return False
    are_close = numbers.max() < 5 * numbers.min() + 4e12 * (numbers.min() > 1e11)
    return bool(are_close and not np.isnan(days_of_numbers(numbers)).any() and holds_numbers(values, name))


def _is_typed(values: Values, name: str) -> bool:
    """In a DataFrame, whoever made a column numeric meant it."""
    return not values.table.is_file and is_numeric(values.table.cells[name])


def kind_of_words(values: Values, name: str) -> str:
    """Text, category, identifier or empty."""
    words = values.categories(name).dropna()
    if words.empty:
        return "empty"
    distinct = words.unique()
    wordy = np.mean(list(map(_word_count, distinct[:1000]))) >= 2.5
    if wordy and len(distinct) > max(MANY, min(len(words) / 4, 200)) and not ID_NAME.fullmatch(name):
        return "text"
    return "identifier" if _hardly_repeat(len(distinct), len(words)) else "category"


def _word_count(text: str) -> float:
    """About how many words a text has. A code such as AB-12-X is one. Lao, Burmese and Khmer have no spaces either."""
    return max(len(text.split()), len(re.findall(f"[{UNSPACED}\u0e80-\u109f\u1780-\u17ff]", text)) / 2.5)


def unused_columns(values: Values, kinds: Mapping[str, str]) -> Iterator[str]:
    """A sentence for the columns that were taken for identifiers, and one for the empty ones."""
    remedy = "list it in data.numbers, data.categories or data.texts"
    if not values.table.is_file:
        remedy = 'give it the dtype "category", or if it holds measurements a name unlike an identifier\'s'
    reasons = {"identifier": f"as identifiers: {{}}. To learn from one, {remedy}.", "empty": "as they are empty: {}."}
    for kind, reason in reasons.items():
        if names := [repr(name) for name in kinds if kinds[name] == kind]:
            yield "Not learnt from, " + reason.format(listed(names, 50))


def _hardly_repeat(distinct: int, rows: int) -> bool:
    return distinct > max(0.9 * rows, 5)


def holds_numbers(values: Values, name: str, share: float = MOSTLY) -> bool:
    """Whether the column is one of numbers, but for gaps, marker words and a few mistakes.

    Where the numbers are many, they need only be `share` of the rest.
    """
    cells, present = values.cells(name), ~values.gaps(name)
    numeric = cells.is_number & present
    if not numeric.any() or (cells.word[present] < 0).all():
        return bool(numeric.any())
    sizes = np.fmin(cells.with_point, cells.with_comma)
    # "<=50K" and ">50K" are two classes, and 12A and 12B are seats.
    limited = values.bounds(name) != 0
    if _distinct(sizes[numeric & ~limited]) <= 2 * _distinct(cells.word[limited]):
        numeric &= ~limited
    many, unit = _distinct(sizes[numeric]) > MANY, values.unit(name)
    units = [other for other in cells.tally("unit") if other]
    doubtful = True in cells.tally("doubtful")
    agree = not any(np.isnan(conversion(other, unit)) for other in units)
    if not ((agree and (many or not doubtful)) or (many and not doubtful and len(units) <= 3)):
        numeric &= cells.by_row([not quantity.unit for quantity in cells.quantities], True)
    if _distinct(sizes[numeric]) > MANY:
        return bool(numeric[present & ~cells.among(marker_words(values, name))].mean() >= share)
    return bool(numeric[present].mean() >= MOSTLY)


def _distinct(numbers: Array) -> int:
    return len(np.unique(numbers))


def marker_words(values: Values, name: str) -> list[str]:
    """The few words that stand for no value among a column's numbers. An unknown one that occurs once may be a slip."""
    cells = values.cells(name)
    counts = cells.select(~cells.is_number & ~values.gaps(name)).counts
    words = [
        word
        for word, count in zip(cells.words, counts, strict=True)
        if count > (not NO_VALUE.fullmatch(word)) and not re.search(r"\d", word)
    ]
    return sorted(words) if len(words) <= MOST_MARKERS else []


def _kind_of_numbers(values: Values, name: str, identifies: Callable[[Array], bool]) -> str:
    numbers, typed = values.known_numbers(name), _is_typed(values, name)
    if not len(numbers) or (typed and not ID_NAME.fullmatch(name)) or (numbers % 1 != 0).any():
        return "number"
    if identifies(numbers):
        return "identifier"
    if not typed and (distinct := _distinct(numbers)) > 2 and are_codes(values, name):
        if not _hardly_repeat(distinct, len(numbers)):
            return "category"
        return "identifier" if CODE_NAME.fullmatch(name) else "number"
    return "number"


def are_years(numbers: Array) -> bool:
    """Whether these whole numbers are all calendar years."""
    return bool(numbers.min() >= 1700 and numbers.max() <= 2100)


def are_codes(values: Values, name: str) -> bool:
    """Whether a column's whole numbers name things, as postcodes do, by its name or by leading zeros."""
    if CODE_NAME.fullmatch(name):
        return True
    return any(
        re.fullmatch(r" *0[0-9]{2,} *", text) for text in values.table.cells[name].iloc[:2000] if isinstance(text, str)
    )
