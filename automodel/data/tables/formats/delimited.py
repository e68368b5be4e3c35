"""Text whose fields are parted by a delimiter, or by spaces."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable
from itertools import islice
from typing import Any

from automodel.data.tables.formats.aligned import split_aligned
from automodel.data.tables.formats.sheet import Row, Sheet, filled
from automodel.data.text import key
from automodel.errors import InputError

DELIMITERS = ("\t", ";", ",", "|")
SPACES = " "
NAMED_DELIMITERS = {"tab": "\t", r"\t": "\t", "space": SPACES, "spaces": SPACES}
SAMPLE_ROWS, SAMPLE_CHARACTERS = 200, 1 << 22


def read_delimited(source: str, name: str, text: str, delimiter: str | None, expected: Collection[str]) -> Sheet:
    """The rows of a CSV file or its like. `expected` are column names, which help to find the delimiter."""
    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's own line
        text, delimiter = text[hint.end() :], delimiter or hint[1]
    delimiter = NAMED_DELIMITERS.get(str(delimiter), delimiter) or find_delimiter(text[:SAMPLE_CHARACTERS], expected)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"data.delimiter={delimiter!r} is not valid. Give one character, or the word tab or space.")
    if delimiter == SPACES:
        return Sheet(name, split_aligned(text), delimiter)
    # Leniently read, a quote that is never closed would swallow the rest of the file.
    quote = _quote(text, delimiter, set(map(key, expected)))
    text = re.sub(rf"{quote} +(?=[{re.escape(delimiter)}\r\n]|$)", quote, text)
    reader = _reader(text, delimiter, quote, strict=True)
    rows: list[Row] = []
    line = 1
    try:
        for cells in reader:
            rows.append((line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Row {line} of {source} cannot be read: {error}. Look for a stray quotation mark.") from error
    return Sheet(name, filled(rows), delimiter)


def _reader(text: str, delimiter: str, quote: str, strict: bool = False) -> Any:
    escape = "\\" if quote == "'" and "\\'" in text else None
    lines = io.StringIO(text, newline="")
    return csv.reader(
        lines, delimiter=delimiter, quotechar=quote, escapechar=escape, skipinitialspace=True, strict=strict
    )


def _quote(text: str, delimiter: str, wanted: set[str], most: int | None = None) -> str:
    """The apostrophe, if more of the wanted names show with it, or else up to `most` rows are more alike in width."""
    edge = f"{re.escape(delimiter)}\r\n"
    if "'" not in text or not re.search(rf"(?<![^{edge}]) *+'[^'\r\n]*+'", text):
        return '"'

    def merit(quote: str) -> tuple[int, int]:
        rows = _sample(text, delimiter, quote, most)
        return _names_shown(rows[:SAMPLE_ROWS], wanted) if rows else -1, -len(set(map(len, rows)))

    return max("\"'", key=merit)


def find_delimiter(text: str, expected: Collection[str]) -> str:
    """The one that shows most of the expected names, and then gives most rows the same width.

    Of equals, a comma is likelier to be inside the values, and a space likelier still.
    """
    wanted = set(map(key, expected))

    def merit(rows: list[list[str]]) -> tuple[int, float]:
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        return _names_shown(rows, wanted), (width > 1) * min(count / max(len(rows), 1), 0.5)

    samples = {mark: _sample(text, mark, _quote(text, mark, wanted, SAMPLE_ROWS)) for mark in DELIMITERS}
    merits = {delimiter: merit(rows) for delimiter, rows in samples.items()}
    best = max(merits, key=merits.__getitem__)
    names, agreement = merits[best]
    if wanted and names == len(wanted):
        return best
    start = "".join(islice(io.StringIO(text, newline=""), SAMPLE_ROWS))
    spaced_names, spaced_agreement = merit([cells for _, cells in split_aligned(start)])
    # Some aligned files have a tab or a comma in each row too, and then several numbers seem to be one cell.
    crammed = sum(bool(re.match(r"\s*[-+.\d]+ +[-+.\d]+ +[-+.\d]+ ", cells[0])) for cells in samples[best])
    if 2 * crammed > len(samples[best]):
        agreement = 0
    return SPACES if spaced_agreement and (spaced_names, spaced_agreement) > (names, 2 * agreement) else best


def _sample(text: str, delimiter: str, quote: str, most: int | None = SAMPLE_ROWS) -> list[list[str]]:
    try:
        return list(islice(filter(None, _reader(text, delimiter, quote, strict=quote == "'")), most))
    except csv.Error:
        return []


def _names_shown(rows: Iterable[list[str]], wanted: set[str]) -> int:
    most = 0
    for cells in rows if wanted else ():
        if (most := max(most, len(wanted.intersection(map(key, cells))))) == len(wanted):
            break
    return most
