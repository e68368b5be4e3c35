"""Markdown tables, and the parts of the manual's pages that hold them."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from automodel.files import atomic_write


def mean_and_error(values: Any) -> list[float]:
    return [float(np.mean(values)), float(np.std(values, ddof=1) / math.sqrt(len(values)))]


def cell(value: Any) -> str:
    """A pair is a value and its spread, given to the value's last place."""
    if isinstance(value, list):
        places = min(4, max(0, 2 - math.floor(math.log10(abs(value[0]) or 1))))
        return f"{value[0]:.{places}f} ± {value[1]:.{places}f}"
    if isinstance(value, float):
        return f"{value:.3g}" if abs(value) < 1000 else f"{value:,.0f}"
    return "" if value is None else str(value)


def table(header: Sequence[str], lines: Iterable[Sequence[Any]]) -> str:
    rows = [header, ["---"] * len(header), *lines]
    return "\n".join(f"| {' | '.join(map(cell, row))} |" for row in rows)


def fill_section(page: Path, name: str, content: str) -> None:
    """Replace what lies between the page's comments `<!-- name -->` and `<!-- end -->`."""
    opening, closing = f"<!-- {name} -->", "<!-- end -->"
    before, rest = page.read_text(encoding="utf-8").split(opening)
    with atomic_write(page) as file:
        file.write(f"{before}{opening}\n{content}\n{rest[rest.index(closing) :]}".encode())
