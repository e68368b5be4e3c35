"""One cell's text as a number: separators, signs, currencies, units and limits such as <0.5."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from automodel.data.tables.currencies import CURRENCY, CURRENCY_SIGNS, LEADING, SAME_CURRENCY

SIGNS = str.maketrans({"−": "-", "–": "-", **dict.fromkeys(f"{CURRENCY_SIGNS}%'’ ")})
NUMBER = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}(\{group}\d{{3}})+|[1-9]\d?(\{group}\d\d)+\{group}\d{{3}})(\{mark}\d*)?|\{mark}\d+)"
        r"(e[+-]?\d+)?|[+-]?inf(inity)?"
    )
    for mark, group in (".,", ",.")
}
LETTER = r"[^\W\d_]"
QUANTITY = re.compile(
    rf"(?P<bound>[<>≤≥]=?|[~≈]|(?:ca|approx|about|circa)\.?)? ?"
    rf"(?P<before>[-+−–(▲△ ]*)(?P<currency>{CURRENCY}|{LEADING})?(?P<between>[-+−–( ]*)"
    r"(?P<digits>[.,]?\d(?:[\d.,'’ ]*\d)?(?:e[+-]?\d+)?)(?:[.,][-–]{1,2}| ?/[-=])?(?P<after>[-−+)]?)"
    rf"(?P<space> ?)"
    rf"(?P<unit>(?:{LETTER}|[{CURRENCY_SIGNS}%‰°/\"′])(?:{LETTER}|[{CURRENCY_SIGNS}/.°·′]|(?<=/)100 ?|[23]/){{0,14}}"
    rf"[23]?(?: (?:{LETTER}{{1,9}}\.?|[{CURRENCY_SIGNS}])){{0,2}})?(?P<end>[-−)]?)"
)
# As in 5'11", 5 ft 11 in or 1h 30min.
TWO_UNITS = re.compile(r"(\d{1,4}) ?([a-z]{1,8}\.?|['’′]) ?(\d\d?(?:\.\d+)?) ?([a-z]{1,8}\.?|[\"”]|''|′′|)")
TOLERANCE = re.compile(r"(?<=\d) ?(±|\+/-) ?\d+([.,]\d+)?( ?%$)?")  # as in 12 ± 3
FOOT = "'’′"
BOUNDS = {"<": -1, "≤": -1, ">": 1, "≥": 1}
LONGEST = 80

MULTIPLES = {"": 1, "k": 1e3, "thousand": 1e3, "万": 1e4, "lakh": 1e5, "lac": 1e5, "m": 1e6, "mn": 1e6, "mio": 1e6}
MULTIPLES |= {"million": 1e6, "crore": 1e7, "億": 1e8, "亿": 1e8, "b": 1e9, "bn": 1e9, "billion": 1e9}
# Units that can be converted into one another, each with its size.
FAMILIES: tuple[dict[str, float], ...] = (
    {"mg": 1e-3, "g": 1, "kg": 1e3, "t": 1e6, "oz": 28.349523125, "lb": 453.59237, "г": 1, "кг": 1e3}
    | {"gram": 1, "kilo": 1e3, "kilogram": 1e3, "ounce": 28.349523125, "pound": 453.59237},
    {"mm": 1e-3, "cm": 0.01, "m": 1, "km": 1e3, "in": 0.0254, "ft": 0.3048, "mi": 1609.344, "mile": 1609.344}
    | {"meter": 1, "metre": 1, "inch": 0.0254, "inche": 0.0254, "foot": 0.3048, "feet": 0.3048},
    {"ml": 1e-3, "cl": 0.01, "dl": 0.1, "l": 1, "m3": 1e3},
    {"m2": 1, "sqm": 1, "ha": 1e4, "km2": 1e6, "ft2": 0.09290304, "sqft": 0.09290304, "acre": 4046.8564224},
    {"ms": 1e-3, "s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600}
    | {"day": 86_400, "week": 604_800, "month": 2_629_746, "year": 31_556_952, "yr": 31_556_952},
    {"kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12},
    MULTIPLES,
    {"cr": 1, "dr": -1},  # a ledger's credit and debit
    {"cr": 100, "lakh": 1, "lac": 1},  # crores
)
OTHER_SIDE = {"cr": "dr", "dr": "cr"}


class Quantity(NamedTuple):
    """A number as it was written. Its value is NaN under a decimal mark that does not fit it.

    `bound` is −1 for "below this" and 1 for "above this". `sign` is a currency or %, which changes no value.
    `doubtful` marks an unknown unit that touches the digits, as in 12B or 4WD, or that is a phrase.
    """

    with_point: float
    with_comma: float
    sign: str = ""
    unit: str = ""
    bound: int = 0
    doubtful: bool = False


def read_quantity(word: str) -> Quantity | None:
    """The number in a word, which `text.key` has normalised, or None."""
    if len(word) > LONGEST:
        return None
    if parts := TWO_UNITS.fullmatch(word):
        summed = _in_two_units(parts)
        if summed or parts[2] in FOOT:  # Otherwise the apostrophe would be taken to part thousands.
            return summed
    return read_simple_quantity(TOLERANCE.sub("", word, count=1))


def read_simple_quantity(word: str) -> Quantity | None:
    """As `read_quantity`, for one number with at most one unit."""
    if len(word) > LONGEST:
        return None
    if values := _values(word):
        return Quantity(*values, next((letter for letter in word if letter in f"{CURRENCY_SIGNS}%"), ""))
    if not (parts := QUANTITY.fullmatch(word)) or not (values := _values(parts["digits"])):
        return None
    marks = parts["before"] + parts["between"] + parts["after"] + parts["end"]
    if marks.count("(") != marks.count(")"):
        return None
    factor = -1 if re.search("[-−–(▲△]", marks) else 1
    sign, unit = parts["currency"] or "", parts["unit"] or ""
    if money := re.fullmatch(rf"(?:(k|m|mn|mio\.?|bn?|万) ?)?({CURRENCY}|%)", unit):
        sign, unit = money[2], money[1] or ""
    unit = _standard(unit)
    bound = 1 if parts["after"] == "+" else BOUNDS.get((parts["bound"] or " ")[0], 0)
    known = is_known(unit) and unit not in ("b", "g", "s", "t", "l", "h")
    doubtful = not (known or sign or not unit.isascii() or (parts["space"] and (parts["unit"] or "").count(" ") < 2))
    return Quantity(factor * values[0], factor * values[1], SAME_CURRENCY.get(sign, sign), unit, bound, doubtful)


def _in_two_units(parts: re.Match[str]) -> Quantity | None:
    """Their sum, in the smaller one."""
    large, small = ("ft", "in") if parts[2] in FOOT else (_standard(parts[2]), _standard(parts[4]))
    if large in ("h", "hr") and small == "m":
        small = "min"
    if not small or not (factor := conversion(large, small)) > max(1, float(parts[3])):
        return None
    total = float(parts[1]) * factor + float(parts[3])
    return Quantity(total, total, unit=small)


def _values(word: str) -> tuple[float, float] | None:
    if " " in word and re.search(r"\d \d(?!\d\d(\D|$))", word):  # A space may only part thousands.
        return None
    bare = word.translate(SIGNS)
    point = float(bare.replace(",", "")) if NUMBER["."].fullmatch(bare) else math.nan
    comma = float(bare.replace(".", "").replace(",", ".")) if NUMBER[","].fullmatch(bare) else math.nan
    return None if math.isnan(point) and math.isnan(comma) else (point, comma)


def _standard(unit: str) -> str:
    """Without full stops, spaces and a plural's s."""
    unit = unit.replace(".", "").replace(" ", "")
    return unit.removesuffix("s") if len(unit) > 2 and unit[-2] != "/" else unit


def is_known(unit: str) -> bool:
    """Whether it is among the units that can be converted."""
    return any(unit in family for family in FAMILIES)


def common_unit(units: Sequence[str], money: bool) -> str:
    """The unit to hold a column in, from those that it has, the commonest first. A bare number has the unit ""."""
    named = [unit for unit in units if unit]
    if "" in units and len(named) == 1 and named[0] in OTHER_SIDE:  # A ledger may mark only its rarer side.
        return OTHER_SIDE[named[0]]
    are_multiples = len(units) > 1 and set(units) <= MULTIPLES.keys() and (money or named != ["m"])
    return "" if are_multiples or not named else named[0]


def conversion(unit: str, into: str) -> float:
    """What a value in `unit` is multiplied by to be in `into`; NaN if it cannot be. A bare number is taken as it is."""
    if unit in (into, ""):
        return 1.0
    return next((family[unit] / family[into] for family in FAMILIES if unit in family and into in family), math.nan)
