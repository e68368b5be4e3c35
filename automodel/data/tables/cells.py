"""A table file as rows of text, each with its number in the file."""

import codecs
import csv
import datetime
import io
import logging
import re
import zipfile
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from automodel.errors import InputError

log = logging.getLogger(__name__)

MAX_BYTES = 1 << 30  # unpacked
DELIMITERS = ("\t", ";", ",", "|")
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class Sheet:
    name: str
    rows: list[tuple[int, list[str]]]  # without the empty ones
    delimiter: str | None = None


def read_sheets(path: Path, encoding: str | None, delimiter: str | None) -> list[Sheet]:
    if not path.is_file():
        raise InputError(f"There is no file {path}. Give the path of a CSV, TSV, Excel or Parquet file.")
    _check_size(path, path.stat().st_size)
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"PAR1":
        return [_parquet(path)]
    if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        return _workbook(path)
    return [_delimited(path, _decode(path, encoding), delimiter)]


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{path} holds {size / 2**30:.1f} GB, over the limit of 1 GB. Use a sample of its rows.")


def _decode(path: Path, encoding: str | None) -> str:
    content = path.read_bytes()
    encoding = encoding or next((name for mark, name in MARKS.items() if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:200]:
        encoding = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    for candidate in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            text = content.decode(candidate)
        except (UnicodeError, LookupError):
            continue
        if "\0" in text or not re.search(r"[\r\n]", text):
            break
        if candidate == "cp1252" and not encoding:
            mended = content.decode(errors="replace")
            if sum(map(len, re.findall("[^\0-\x7f\ufffd]+", mended))) > mended.count("\ufffd"):
                line = mended.count("\n", 0, mended.index("\ufffd")) + 1
                raise InputError(f"{path} is UTF-8 but for a byte in row {line}. Mend it, or set data.encoding.")
            log.info("%s is not UTF-8, so it is read as Windows-1252. data.encoding changes that.", path)
        return text.lstrip("\ufeff").rstrip("\x1a")
    raise InputError(
        f"{path} is not a table with a header and rows, in {encoding or 'UTF-8, UTF-16 or Windows-1252'}. "
        "Save it as CSV, or name its encoding with data.encoding."
    )


def _delimited(path: Path, text: str, delimiter: str | None) -> Sheet:
    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's own line
        text, delimiter = text[hint.end() :], delimiter or hint[1]
    delimiter = "\t" if delimiter in ("tab", r"\t") else delimiter or _find_delimiter(text[: 1 << 22])
    if len(delimiter) != 1:
        raise InputError(f"data.delimiter={delimiter!r} is not valid. Give one character, or the word tab.")
    # Leniently read, a quote that is never closed would swallow the rest of the file.
    reader = _reader(re.sub(rf'" +(?=[{re.escape(delimiter)}\r\n]|$)', '"', text), delimiter, strict=True)
    rows, line = [], 1
    try:
        for cells in reader:
            rows.append((line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Row {line} of {path} cannot be read: {error}. Look for a stray quotation mark.") from error
    return Sheet(path.name, _filled(rows), delimiter)


def _reader(text: str, delimiter: str, strict: bool = False) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict)


def _find_delimiter(text: str) -> str:
    """The one that gives most rows the same width. Of equals, a comma is likelier to be inside the values."""

    def agreement(delimiter: str) -> float:
        try:
            widths = [len(cells) for cells in islice(filter(None, _reader(text, delimiter)), 200)]
        except csv.Error:
            return 0
        width, count = Counter(widths).most_common(1)[0] if widths else (0, 0)
        return (width > 1) * min(count / max(len(widths), 1), 0.5)

    return max(DELIMITERS, key=agreement)


def _workbook(path: Path) -> list[Sheet]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                _check_size(path, sum(member.file_size for member in archive.infolist()))
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        grids = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} does not open as a workbook ({error}). Save it again, without a password.") from error
    return [Sheet(name, _filled(enumerate((list(map(_text, row)) for row in grid), 1))) for name, grid in grids.items()]


def _parquet(path: Path) -> Sheet:
    from pyarrow import ArrowException, parquet

    try:
        about = parquet.read_metadata(path)
        _check_size(path, about.num_rows * about.num_columns * 4)
        # Without pandas' metadata a stored index stays a column, and nothing in the file names a type to build.
        table = parquet.read_table(path)
        return frame_sheet(pd.DataFrame({name: table[name].to_pylist() for name in table.column_names}), path.name)
    except (ArrowException, KeyError) as error:
        raise InputError(f"{path} does not open as Parquet ({error}). Write it again.") from error


def frame_sheet(frame: pd.DataFrame, name: str) -> Sheet:
    """The header is row 0, so the first row of data is row 1. A row with no value is kept, as a row that is missing."""
    rows = [list(map(_text, row)) for row in (frame.columns, *frame.itertuples(index=False))]
    return Sheet(name, list(enumerate(rows)))


def _text(value: Any) -> str:
    if value is None or value is pd.NA or value != value:
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()
    return str(int(value)) if isinstance(value, float) and value.is_integer() and abs(value) < 1e16 else str(value)


def _filled(rows: Iterable[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    return [(line, cells) for line, cells in rows if any(map(str.strip, cells))]
