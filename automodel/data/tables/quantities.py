"""One cell's text as a number: separators, signs, currencies, units and limits such as <0.5."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

CURRENCY_SIGNS = "$€£¥₹₽₩₺₪฿₫₴₦₱"
CURRENCY = (
    rf"(?:us|[racs]|au|ca|hk|nz|nt)?\$|[{CURRENCY_SIGNS}]|rs\.?|s?fr\.?|kr\.?|rp\.?|rm|zł|kč|руб\.?|円|元|원"
    "|usd|eur|gbp|chf|jpy|cny|rmb|inr|cad|aud|nzd|sek|nok|dkk|pln|czk|huf|rub|brl|mxn|zar|krw|try|sgd|hkd|aed|idr"
    "|thb|php|myr|vnd|twd|ils|sar|egp|ngn|kes|pkr|bdt|ars|clp|cop|pen|uah|ron|bgn|isk"
)
SAME_CURRENCY = {"usd": "$", "us$": "$", "eur": "€", "gbp": "£", "inr": "₹"}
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
    rf"(?P<before>[-+−–(▲△ ]*)(?P<currency>{CURRENCY})?(?P<between>[-+−–( ]*)"
    r"(?P<digits>[.,]?\d(?:[\d.,'’ ]*\d)?(?:e[+-]?\d+)?)(?:[.,][-–]{1,2})?(?P<after>[-−+)]?)"
    rf"(?P<space> ?)"
    rf"(?P<unit>(?:{LETTER}|[{CURRENCY_SIGNS}%‰°/\"′])(?:{LETTER}|[{CURRENCY_SIGNS}/.°·′]|(?<=/)100 ?){{0,14}}"
    rf"[23]?(?: (?:{LETTER}{{1,9}}\.?|[{CURRENCY_SIGNS}])){{0,2}})?(?P<end>[-−)]?)"
)
BOUNDS = {"<": -1, "≤": -1, ">": 1, "≥": 1}
LONGEST = 80

MULTIPLES = {"": 1, "k": 1e3, "thousand": 1e3, "万": 1e4, "lakh": 1e5, "lac": 1e5, "m": 1e6, "mn": 1e6, "mio": 1e6}
MULTIPLES |= {"million": 1e6, "crore": 1e7, "億": 1e8, "亿": 1e8, "b": 1e9, "bn": 1e9, "billion": 1e9}
# Units that can be converted into one another, each with its size.
FAMILIES: tuple[dict[str, float], ...] = (
    {"mg": 1e-3, "g": 1, "kg": 1e3, "t": 1e6, "oz": 28.349523125, "lb": 453.59237, "г": 1, "кг": 1e3},
    {"mm": 1e-3, "cm": 0.01, "m": 1, "km": 1e3, "in": 0.0254, "ft": 0.3048, "mi": 1609.344, "mile": 1609.344},
    {"ml": 1e-3, "cl": 0.01, "dl": 0.1, "l": 1, "m3": 1e3},
    {"m2": 1, "sqm": 1, "ha": 1e4, "km2": 1e6, "ft2": 0.09290304, "sqft": 0.09290304, "acre": 4046.8564224},
    {"ms": 1e-3, "s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600}
    | {"day": 86_400, "week": 604_800, "month": 2_629_746, "year": 31_556_952, "yr": 31_556_952},
    {"kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12},
    MULTIPLES,
)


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
    """The number in a word, which `text.key` has normalised, or None if it is no number."""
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
    are_multiples = len(units) > 1 and set(units) <= MULTIPLES.keys() and (money or named != ["m"])
    return "" if are_multiples or not named else named[0]


def conversion(unit: str, into: str) -> float:
    """What a value in `unit` is multiplied by to be in `into`; NaN if it cannot be. A bare number is taken as it is."""
    if unit in (into, ""):
        return 1.0
    return next((family[unit] / family[into] for family in FAMILIES if unit in family and into in family), math.nan)
