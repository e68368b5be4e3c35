"""Workbooks and Parquet."""

import io
import re
import zipfile
from collections.abc import Collection
from typing import Any

import pandas as pd

from automodel.data.tables.formats.packed import CHUNK
from automodel.data.tables.formats.sheet import Sheet, cell_text, filled
from automodel.data.tables.formats.sizes import check_size
from automodel.errors import InputError

FILLED_CELL = re.compile(rb'<c r="([A-Z]{1,3})(\d{1,9})"[^>]{0,99}(?<!/)>')


def is_workbook(members: Collection[str]) -> bool:
    """Whether a zip archive with these members is an Excel or OpenDocument workbook."""
    return any(name in members for name in ("xl/workbook.xml", "xl/workbook.bin", "content.xml"))


def check_workbook(source: str, archive: zipfile.ZipFile) -> None:
    """Refuse one that is too large. A sheet is read as a full grid, so a single far-off cell can make it so."""
    check_size(source, sum(member.file_size for member in archive.infolist()))
    for name in archive.namelist():
        if name.startswith("xl/worksheets/") and name.endswith(".xml"):
            width = height = 0
            with archive.open(name) as stream:
                while chunk := stream.read(CHUNK):
                    found = FILLED_CELL.findall(chunk)
                    width = max([width, *map(_column_number, {letters for letters, _ in found})])
                    height = max(height, int(found[-1][1]) if found else 0)
            check_size(f"{source}, with cells as far as row {height:,} and column {width:,},", 0, width * height)


def unread_merges(source: str, archive: zipfile.ZipFile) -> list[str]:
    """A warning, if an OpenDocument workbook has cells that are merged down several rows."""
    if "content.xml" not in archive.namelist() or not re.search(rb'rows-spanned="(?!1")', archive.read("content.xml")):
        return []
    return [
        f"{source} has cells that are merged down several rows. In OpenDocument they count for the first row alone, "
        "and the others are gaps. If they hold data, save the file as .xlsx."
    ]


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))


def read_workbook(source: str, content: bytes, fill_merged: bool) -> list[Sheet]:
    """Every sheet of an Excel or OpenDocument workbook."""
    from python_calamine import CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        grids = {name: _grid(book.get_sheet_by_name(name), fill_merged) for name in book.sheet_names}
    except (KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # A panic in the Rust reader is no Exception.
        raise InputError(
            f"{source} does not open as a workbook ({error}). Save it again, without a password."
        ) from error
    return [
        Sheet(name, filled(enumerate((list(map(cell_text, row)) for row in grid), 1))) for name, grid in grids.items()
    ]


def _grid(sheet: Any, fill_merged: bool) -> list[list[Any]]:
    """A cell that is merged down several rows is stored in the first alone, but holds for all that have values."""
    grid = sheet.to_python(skip_empty_area=False)
    # Only Excel's merged cells are reported.
    for (top, left), (bottom, _) in (fill_merged and sheet.merged_cell_ranges) or ():
        for row in grid[top + 1 : bottom + 1]:
            if left < len(row) and any(cell != "" for cell in row):
                row[left] = grid[top][left]
    return grid


def read_parquet(source: str, name: str, content: bytes) -> Sheet:
    """Numbers and times keep their types."""
    from pyarrow import ArrowException, BufferReader, parquet

    try:
        about = parquet.read_metadata(BufferReader(content))
        unpacked = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
        check_size(source, max(unpacked, about.num_rows * about.num_columns * 4))
        # As a dictionary, a long text that is repeated in every row is held once.
        table = parquet.ParquetFile(BufferReader(content), read_dictionary=about.schema.names).read(use_threads=False)
        table.validate(full=True)
        # Without pandas' metadata a stored index stays a column, and nothing in the file names a type to build.
        frame = pd.DataFrame(dict(enumerate(map(_series, table.columns)))).set_axis(table.column_names, axis=1)
    except InputError:
        raise
    except (ArrowException, OSError, KeyError, ValueError, OverflowError) as error:
        raise InputError(f"{source} does not open as Parquet ({error}). Write it again.") from error
    return Sheet.of_frame(name, frame)


def _series(column: Any) -> pd.Series:
    from pyarrow import types

    if types.is_dictionary(column.type):
        return column.to_pandas().astype(object)
    whole = types.is_integer(column.type) and not column.null_count
    if whole or types.is_floating(column.type) or types.is_timestamp(column.type):
        return column.to_pandas()
    return pd.Series(column.to_pylist(), dtype=object)
