"""Numbers as people write them, without exponents."""

import math
from typing import Any

import numpy as np
import pandas as pd


def number(value: float | None, digits: int = 3) -> str:
    """Rounded to `digits` significant digits, as in 18,600 or 0.00412."""
    if value is None:
        return "–"
    if not math.isfinite(value) or not 1e-10 < abs(value) < 1e16:
        return f"{value or 0:.{digits}g}"
    whole, point, fraction = np.format_float_positional(abs(value), digits, fractional=False, trim="-").partition(".")
    return f"{'−' if value < 0 else ''}{int(whole):,}{point}{fraction}"


def short_number(value: float) -> str:
    """For an axis, as in 250k."""
    for size, letter in ((1e9, "bn"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= max(size, 1e4):
            return number(value / size, 5) + letter
    return f"{value:.6g}"


def percent(share: float | None) -> str:
    """As in 92.5%. What is not quite all or nothing is never rounded to it."""
    if share is None:
        return "–"
    if 0.9995 <= share < 1:
        return "over 99.9%"
    return "under 0.1%" if 0 < share < 0.0005 else f"{round(100 * share, 1):g}%"


def shares_text(shares: dict[str, float]) -> str:
    """As in "75% networks, 25% trees"."""
    return ", ".join(f"{share:.0%} {name}" for name, share in sorted(shares.items(), key=lambda one: -one[1]) if share)


def with_margin(value: float, margin: float, is_share: bool) -> tuple[str, str]:
    """A figure and its margin of error, which is left out where it is next to nothing."""
    if is_share:
        return percent(value), percent(margin) if margin >= 0.0005 else ""
    if abs(value) < margin:  # No digits beyond those of the margin.
        value = round(value, 1 - math.floor(math.log10(margin)))
    return number(value), number(margin, 2) if margin > abs(value) * 1e-6 else ""


def value_text(value: Any) -> str:
    """A cell of the user's table."""
    if pd.isna(value):
        return "missing"
    if isinstance(value, pd.Timedelta):
        return "{:02}:{:02}".format(*divmod(round(value.total_seconds() / 60), 60))
    if isinstance(value, pd.Timestamp):
        return f"{value:%Y-%m-%d %H:%M}".removesuffix(" 00:00")
    if not isinstance(value, float | np.floating):
        return str(value)
    return f"{value:.0f}" if 1000 <= abs(float(value)) < 10_000 else number(float(value), 4)  # as in the year 2024
