"""Users' names and labels: compared without regard to case and spacing, and written so that they stay text."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from automodel.files import atomic_write

FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")
PLAIN_NUMBER = re.compile(r"[+-]?\d*\.?\d+(e[+-]?\d+)?")


def tidy(text: str) -> str:
    """As it should be shown: with composed accents and single spaces."""
    return " ".join(unicodedata.normalize("NFC", text).replace("\u200b", "").split())


def key(text: str) -> str:
    """Equal for texts that differ only in letter case, spacing or the width of their letters."""
    return tidy(unicodedata.normalize("NFKC", text)).casefold()


def bracketed(names: Iterable[str], columns: Iterable[str]) -> list[str]:
    """The column, if any, that was typed as these `names`: on the command line, [Na+] looks like a list."""
    typed = key(f"[{','.join(names)}]").replace(" ", "")
    return [name for name in columns if "[" in name and key(name).replace(" ", "") == typed][:1]


def natural_order(text: str) -> list[Any]:
    """Puts 2 before 10."""
    return [(len(part), part) if place % 2 else part for place, part in enumerate(re.split(r"(\d+)", text))]


def listed(names: Sequence[str], most: int = 12) -> str:
    """The first names, and how many more there are, for a message."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def beside(theirs: pd.DataFrame, ours: pd.DataFrame) -> pd.DataFrame:
    """The user's columns and then ours. One of theirs that has the name of one of ours is marked."""
    return pd.concat([theirs.rename(columns=lambda name: f"{name} (given)" if name in ours else name), ours], axis=1)


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """An apostrophe goes before whatever a spreadsheet would run as a formula."""

    def harmless(value: Any) -> Any:
        runs = isinstance(value, str) and FORMULA.match(value) and not PLAIN_NUMBER.fullmatch(value)
        return f"'{value}" if runs else value

    safe = frame.apply(lambda column: column if pd.api.types.is_numeric_dtype(column) else column.map(harmless))
    with atomic_write(path) as file:
        file.write(safe.rename(columns=harmless).to_csv(index=False).encode(errors="backslashreplace"))
