"""A table file as sheets. Its format is told by its content, never by its name."""

import io
import re
import zipfile
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from automodel.data.tables.formats import binary, packed
from automodel.data.tables.formats.arff import ARFF_START, read_arff
from automodel.data.tables.formats.charsets import decode
from automodel.data.tables.formats.delimited import read_delimited
from automodel.data.tables.formats.foreign import refuse_foreign, refuse_foreign_zip
from automodel.data.tables.formats.records import JSON_START, read_json
from automodel.data.tables.formats.sheet import Sheet
from automodel.data.tables.formats.sizes import check_size
from automodel.data.text import key
from automodel.errors import InputError

DEEPEST = 3  # archives inside one another
# Around text that was copied from a chat or a README. The line ends stay, so that rows keep their numbers.
FENCE = re.compile(r"\A\s*```\w*(?=[\r\n])|```\s*\Z")


@dataclass(frozen=True)
class Hints:
    """What is known about a file before it is opened. `expected` are names of its columns."""

    expected: Collection[str] = ()
    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    guess_encoding: bool = True
    fill_merged: bool = True
    declared_dates: bool = True


def read_sheets(path: Path, hints: Hints) -> list[Sheet]:
    """The tables in a file: one for each sheet of a workbook or each file of an archive, and otherwise one."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the table's file, or for images use experiment=images.")
    if not path.is_file():
        raise InputError(f"There is no file {path}. Give the path of a table, such as a CSV or Excel file.")
    check_size(str(path), path.stat().st_size)
    return _read(str(path), path.name, packed.read_stream(str(path), partial(path.open, "rb")), hints, 0)


def _read(source: str, name: str, content: bytes, hints: Hints, depth: int) -> list[Sheet]:
    if depth > DEEPEST:
        raise InputError(f"{source} is packed more than {DEEPEST} times over. Unpack it first.")
    if (unpacked := packed.decompress(source, content)) is not None:
        return _read(source, name, unpacked, hints, depth + 1)
    if content.startswith(b"PAR1"):
        return [binary.read_parquet(source, name, content)]
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        return _read_workbook(source, content, hints)
    if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with packed.damage_named(source, "a workbook or zip archive"), zipfile.ZipFile(io.BytesIO(content)) as archive:
            if binary.is_workbook(archive.namelist()):
                binary.check_workbook(source, archive)
                return _read_workbook(source, content, hints, binary.unread_merges(source, archive))
            refuse_foreign_zip(source, archive.namelist())
            members = packed.zip_members(source, archive, hints.sheet)
    elif re.match(rb"ustar(\0| {2}\0)", content[257:265]):
        members = packed.tar_members(source, content, hints.sheet)
    else:
        refuse_foreign(source, content)
        return _read_text(source, name, content, hints)
    if len(members) > 1 and any(map(packed.is_packed, members.values())):
        # Their sizes are unknown until each is unpacked, and together they could pass any limit.
        raise InputError(f"{source} holds several packed files: {', '.join(members)}. Pick one with data.sheet.")
    return [
        sheet
        for member, inner in members.items()
        for sheet in _read(f"{member} in {source}", member, inner, hints, depth + 1)
    ]


def _read_workbook(source: str, content: bytes, hints: Hints, warnings: Sequence[str] = ()) -> list[Sheet]:
    sheets = binary.read_workbook(source, content, hints.fill_merged)
    return [replace(_unfolded(source, sheet, hints.expected), warnings=warnings) for sheet in sheets]


def _read_text(source: str, name: str, content: bytes, hints: Hints) -> list[Sheet]:
    text = decode(source, content, hints.encoding, hints.expected, hints.guess_encoding)
    if text[:20].lstrip().startswith("```"):
        text = FENCE.sub("", text)
    if JSON_START.match(text):
        return read_json(source, name, text)
    if ARFF_START.match(text):
        return [read_arff(source, name, text, hints.declared_dates)]
    if not text.strip():
        raise InputError(f"{source} is empty, and not a table. Check that it was saved whole.")
    return [_unfolded(source, read_delimited(source, name, text, hints.delimiter, hints.expected), hints.expected)]


def _unfolded(source: str, sheet: Sheet, expected: Collection[str]) -> Sheet:
    """A spreadsheet that opens a CSV file with another delimiter puts each line in one cell, and saves it so."""
    if not sheet.rows or any(any(cells[1:]) for _, cells in sheet.rows):
        return sheet
    lines = {number: cells[0] for number, cells in sheet.rows}
    if not re.search("[,;\t]", sheet.rows[0][1][0]) or set(map(key, expected)) & set(map(key, lines.values())):
        return sheet
    text = "\n".join(lines.get(number, "") for number in range(1, max(lines) + 1))
    return read_delimited(source, sheet.name, text, None, expected)
