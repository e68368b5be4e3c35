"""Finding the header among a sheet's rows, and with it the columns."""

import difflib
import logging
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import pandas as pd

from automodel.data.tables.cells import Sheet
from automodel.data.text import key, listed, tidy
from automodel.errors import InputError

log = logging.getLogger(__name__)

MAX_COLUMNS = 100_000
HEADER_DEPTH = 50  # rows
ROW_NAME = "row name"


@dataclass(frozen=True)
class Table:
    """`cells` holds text, and its index is each row's number in the file."""

    source: str
    cells: pd.DataFrame
    delimiter: str | None

    def find_all(self, names: Sequence[object], role: str) -> list[str]:
        """The columns with these names, whatever their letter case and spacing."""
        columns = {key(column): column for column in self.cells.columns}
        if absent := [str(name) for name in names if key(str(name)) not in columns]:
            others = columns.keys() - {key(str(name)) for name in names}
            close = [columns[match] for match in difflib.get_close_matches(key(absent[0]), others, n=5, cutoff=0.6)]
            hint = f"Did you mean {' or '.join(close)}?" if close else f"Its columns are: {listed(self.cells.columns)}."
            raise InputError(f"{self.source} has no column {listed(list(map(repr, absent)))} ({role}). {hint}")
        return [columns[key(str(name))] for name in names]

    def places(self, identifiers: Sequence[str]) -> pd.DataFrame:
        """Each row's number in the file, and its identifiers."""
        return self.cells[identifiers].rename(columns={"row": "row (given)"}).rename_axis("row").reset_index()

    def find(self, name: object, role: str) -> str:
        return self.find_all([name], role)[0]


def find_table(sheets: Sequence[Sheet], source: str, expected: Collection[str], sheet: str | None = None) -> Table:
    """The header is the first row with most of the `expected` names."""
    wanted = set(map(key, expected))

    def matches(cells: list[str]) -> int:
        return len(wanted.intersection(map(key, cells)))

    filled = [item for item in sheets if item.rows]
    if sheet is not None and not (filled := [item for item in filled if key(item.name) == key(str(sheet))]):
        raise InputError(f"{source} has no sheet {sheet!r} with rows. It has: {', '.join(s.name for s in sheets)}.")
    if not filled:
        raise InputError(f"{source} is empty. It needs a header and rows.")
    scores = [max(matches(cells) for _, cells in item.rows[:HEADER_DEPTH]) for item in filled]
    best = [item for item, score in zip(filled, scores, strict=True) if score == max(scores)]
    if len(best) > 1 and max(scores):
        raise InputError(
            f"{source} has several such sheets: {', '.join(s.name for s in best)}. Pick one with data.sheet."
        )

    rows = best[0].rows
    counts = [sum(map(bool, map(str.strip, cells))) for _, cells in rows[:HEADER_DEPTH]]
    wide = [place for place, count in enumerate(counts) if 2 * count > max(counts)] or [0]
    # A title is narrower than the header, and may happen to be a column's name.
    start = max([*wide, *range(len(counts))], key=lambda place: matches(rows[place][1]))
    if start:
        log.info("The header of %s is in row %d; what is above it is passed over.", source, rows[start][0])
    return Table(source, _columns(source, rows[start][1], rows[start + 1 :]), best[0].delimiter)


def _columns(source: str, header: list[str], body: list[tuple[int, list[str]]]) -> pd.DataFrame:
    if not body:
        raise InputError(f"{source} has a header but no rows. Check that it was saved whole.")
    if len(header) > MAX_COLUMNS:
        raise InputError(f"{source} has {len(header):,} columns, over the limit of {MAX_COLUMNS:,}. Keep fewer.")
    names = list(map(tidy, header))
    # Under a single name, two fields are likelier a number with a decimal comma.
    if len(names) > 1 and all(len(cells) == len(names) + 1 for _, cells in body) and _has_row_names(body):
        names.insert(0, "")  # R leaves the row names' column out of the header.
    named = max((place + 1 for place, name in enumerate(names) if name), default=0)
    for line, cells in body:
        if len(cells) < named or any(map(str.strip, cells[len(names) :])):
            raise InputError(
                f"Row {line} of {source} has {len(cells)} fields, and the header has {len(names)}. Mend that row, "
                "put quotes around values that hold the delimiter, or name the delimiter with data.delimiter."
            )
    repeats = [line for line, cells in body if cells == header]
    if repeats:
        log.warning("The header of %s is repeated in row %d; such rows are passed over.", source, repeats[0])
    lines, rows = zip(*((line, cells[: len(names)]) for line, cells in body if cells != header), strict=True)
    frame = pd.DataFrame(list(rows), index=list(lines), dtype=object).reindex(columns=range(len(names))).fillna("")

    nameless = [re.fullmatch(r"|Unnamed: \d+|__index_level_\d+__", name) is not None for name in names]
    kept = [place for place in frame if not nameless[place] or any(map(str.strip, frame[place]))]
    for place in kept:
        if nameless[place]:
            is_index = (place == kept[0] or names[place].startswith("__")) and ROW_NAME not in names
            names[place] = ROW_NAME if is_index else f"column {place + 1}"
    frame = frame[kept].set_axis([names[place] for place in kept], axis=1)
    for name, count in Counter(map(key, frame.columns)).items():
        if count > 1:
            raise InputError(f"{source} has {count} columns named {name!r}, letter case aside. Rename all but one.")
    return frame


def _has_row_names(body: list[tuple[int, list[str]]]) -> bool:
    """The other reason for one field too many is a delimiter at the end of each row."""
    return any(cells[-1].strip() for _, cells in body) and len({cells[0] for _, cells in body}) == len(body)
