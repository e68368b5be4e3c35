"""Finding the header among a sheet's rows, and with it the columns."""

import logging
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np
import pandas as pd

from automodel.data.tables.cells import distinct_texts
from automodel.data.tables.formats.sheet import Row, Sheet, cell_text
from automodel.data.tables.formats.sizes import check_size
from automodel.data.tables.quantities import read_quantity
from automodel.data.tables.table import ROW_NAME, Table
from automodel.data.text import bracketed, key, listed, tidy
from automodel.errors import InputError

log = logging.getLogger(__name__)

MAX_COLUMNS = 100_000
HEADER_DEPTH = 50  # rows
NAMELESS = re.compile(r"|Unnamed: \d+|__index_level_\d+__")


def find_table(
    sheets: Sequence[Sheet],
    source: str,
    expected: Collection[str],
    sheet: str | None = None,
    header: bool | None = None,
) -> Table:
    """The header is the first row with most of the `expected` names.

    With `header` false the columns are numbered from 1. With None, a header that looks like data is refused.
    """
    wanted = set(map(key, expected))

    def matches(cells: list[str]) -> int:
        return len(wanted if bracketed(expected, cells) else wanted.intersection(map(key, cells)))

    filled = [item for item in sheets if item.rows or item.frame is not None]
    if sheet is not None and not (filled := [item for item in filled if _is_called(item, str(sheet))]):
        raise InputError(f"{source} has no sheet {sheet!r} with rows. It has: {', '.join(s.name for s in sheets)}.")
    if not filled:
        raise InputError(f"{source} is empty. It needs a header and rows.")
    scores = [max(map(matches, item.top(HEADER_DEPTH))) for item in filled] if len(filled) > 1 else [0]
    best = [item for item, score in zip(filled, scores, strict=True) if score == max(scores)]
    if len(best) > 1 and (max(scores) or header is False):
        raise InputError(
            f"{source} has several such sheets or files: {', '.join(s.name for s in best)}. Pick one with data.sheet."
        )
    if (frame := best[0].frame) is not None:
        if header is False:
            raise InputError(f"{source} names its columns itself. Leave out data.header=false.")
        return replace(named_table(source, frame), kinds={tidy(name): kind for name, kind in best[0].kinds.items()})

    rows = best[0].rows
    counts = [sum(map(bool, map(str.strip, cells))) for _, cells in rows[:HEADER_DEPTH]]
    wide = [place for place, count in enumerate(counts) if 2 * count > max(counts)] or [0]
    if header is False:
        width = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
        return _table(source, [str(place + 1) for place in range(width)], rows, best[0].delimiter, numbered=True)
    # A title is narrower than the header, and may happen to be a column's name.
    start = max([*wide, *range(len(counts))], key=lambda place: matches(rows[place][1]))
    unsure = header is None and matches(rows[start][1]) < 2
    if unsure and all(_looks_like_data(rows[place][1], rows[place + 1 :], wanted) for place in {wide[0], start}):
        raise InputError(
            f"{source} seems to have no header: row {rows[wide[0]][0]} holds {listed(rows[wide[0]][1], 5):.100}, "
            "like the rows below it. Pass data.header=false, and name the columns by number from 1, as in data.target="
            f"{len(rows[wide[0]][1])}. If that row is the header, pass data.header=true."
        )
    if start:
        log.info("The header of %s is in row %d; what is above it is passed over.", source, rows[start][0])
    return _table(source, rows[start][1], rows[start + 1 :], best[0].delimiter)


def _is_called(sheet: Sheet, name: str) -> bool:
    return key(name) in (key(sheet.name), key(PurePosixPath(sheet.name).name))


def _looks_like_data(header: list[str], body: list[Row], wanted: set[str]) -> bool:
    """Years, wavelengths and 0, 1, 2 are numbers that name columns, but they run in order."""
    below = [cells for _, cells in body[:HEADER_DEPTH] if len(cells) == len(header)]
    # The header again, perhaps with a new name for a column, shows nothing about the data.
    spared = 0 if any(read_quantity(key(name)) for name in header) else int(len(header) > 3)
    below = [cells for cells in below if sum(key(a) != key(b) for a, b in zip(cells, header, strict=True)) > spared]
    if len(below) < 5:
        return False
    numbers, recurring, new = [], 0, 0
    for name, column in zip(header, zip(*below, strict=True), strict=True):
        if (word := key(name)) in ("", "?", "na", "nan"):
            continue
        if (quantity := read_quantity(word)) and not quantity.unit:
            numbers.append(np.fmin(*quantity[:2]))
        elif word in map(key, column):
            recurring += 1
        elif word in wanted or 2 * sum(bool(read_quantity(key(cell))) for cell in column) > len(column):
            return False
        else:
            new += 1
    steps = np.diff(numbers)
    in_order = len(set(steps if len(steps) < 7 else np.sign(steps))) <= 1 and steps.all()
    if recurring > new or (recurring and numbers):
        return len(header) > 1
    return not in_order and len(numbers) > new and not all(1800 < number < 2200 for number in numbers)


def _table(source: str, header: list[str], body: list[Row], delimiter: str | None, numbered: bool = False) -> Table:
    _check_shape(source, len(body), len(header))
    check_size(source, 0, len(body) * len(header) // 4)
    names = list(map(tidy, header))
    if names[0] == "#" and not any(len(cells) == len(names) for _, cells in body):
        names.pop(0)  # NumPy writes the header as a comment.
    # Under a single name, two fields are likelier a number with a decimal comma.
    if len(names) > 1 and not numbered and _has_row_names(body, len(names)):
        names.insert(0, "")  # R leaves the row names' column out of the header.
    width, named = len(names), max((place + 1 for place, name in enumerate(names) if name), default=0)
    ragged = {
        line: f"{len(cells)} fields, and {'most have' if numbered else 'the header has'} {width}"
        for line, cells in body
        if len(cells) < named or any(map(str.strip, cells[width:]))
    }
    rows = [cells if len(cells) == width else (cells + [""] * width)[:width] for _, cells in body]
    frame = pd.DataFrame(rows, index=[line for line, _ in body], columns=names, dtype=object)
    return replace(named_table(source, frame), delimiter=delimiter, ragged=ragged)


def named_table(source: str, frame: pd.DataFrame) -> Table:
    """Gives a name to each column that has values but no name, and refuses names that occur twice."""
    _check_shape(source, *frame.shape)
    names = [tidy(cell_text(name)) for name in frame.columns]
    nameless = [NAMELESS.fullmatch(name) is not None for name in names]
    kept = [
        place
        for place in range(len(names))
        if not nameless[place] or any(map(str.strip, distinct_texts(frame.iloc[:, place])[1]))
    ]
    for place in kept:
        if nameless[place]:
            is_index = (place == kept[0] or names[place].startswith("__")) and ROW_NAME not in names
            names[place] = ROW_NAME if is_index else f"column {place + 1}"
    frame = frame.iloc[:, kept].set_axis(pd.Index([names[place] for place in kept], dtype=object), axis=1)
    for name, count in Counter(map(key, frame.columns)).items():
        if count > 1:
            raise InputError(f"{source} has {count} columns named {name!r}, letter case aside. Rename all but one.")
    return Table(source, frame)


def _check_shape(source: str, rows: int, columns: int) -> None:
    if not rows:
        raise InputError(f"{source} has a header but no rows. Check that it was saved whole.")
    if columns > MAX_COLUMNS:
        raise InputError(f"{source} has {columns:,} columns, over the limit of {MAX_COLUMNS:,}. Keep fewer.")


def _has_row_names(body: list[Row], names: int) -> bool:
    """The other reason for one field too many is a delimiter at the end of each row."""
    rows = [cells for _, cells in body if len(cells) == names + 1]
    distinct = len({cells[0] for cells in rows})
    return len(rows) > 0.9 * len(body) and any(cells[-1].strip() for cells in rows) and distinct == len(rows)
