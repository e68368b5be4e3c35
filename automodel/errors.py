"""The errors whose message is all that a user needs, and the argument checks that raise them."""

import difflib
import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real

NO_MASKS = "For masks or sequences as targets, use AMCallback alone, with your own loaders."


class AutomodelError(Exception):
    """A failure whose message names its cause and its remedy. The command line prints it without a traceback."""


class InputError(AutomodelError, ValueError):
    """An argument, a data set, a file or a set-up that cannot be used. It is also a `ValueError`."""


class DivergenceError(AutomodelError, FloatingPointError):
    """Training produced NaN or infinity. It is also a `FloatingPointError`."""


class StorageError(AutomodelError, OSError):
    """A file could not be written."""


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Require one of the `choices`, and list them otherwise."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name}={value!r} is not valid. Choose one of: {', '.join(choices)}.")


def check_integer(name: str, value: object, minimum: int) -> None:
    """Require a whole number of at least `minimum`. True and False do not count."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name}={value!r} is not valid. Give a whole number of at least {minimum}.")


def check_number(name: str, value: object, *, positive: bool = False, below: float = math.inf) -> None:
    """Require 0 ≤ value < below, or 0 < value < below if `positive`."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not 0 <= number < below or (positive and number == 0):
        lower = "above 0" if positive else "of at least 0"
        upper = "" if math.isinf(below) else f" and below {below:g}"
        raise InputError(f"{name}={value!r} is not valid. Give a finite number {lower}{upper}.")


def check_version(what: str, found: object, supported: int) -> None:
    """Refuse a stored format that is newer than `supported`, or that never existed."""
    if isinstance(found, int) and found > supported:
        raise InputError(
            f"{what} was written by a newer automodel, in format version {found}; this one reads version {supported}. "
            "Upgrade automodel."
        )
    if found not in range(1, supported + 1):
        raise InputError(f"{what} has the unknown format version {found!r}. Restore it from a copy.")


def unknown(what: str, name: str, valid: Iterable[str]) -> str:
    """The message for a name that is not among the `valid` ones, with the nearest if there is one."""
    choices = sorted(valid)
    close = difflib.get_close_matches(name, choices, n=1)
    hint = f" Did you mean {close[0]}?" if close else ""
    return f"Unknown {what} {name!r}.{hint} Valid ones are: {', '.join(choices)}."
