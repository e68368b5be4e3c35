"""Compressed files and archives. They are unpacked in memory, and only once they are known to be small enough."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import PurePosixPath
from typing import Any

from automodel.data.tables.formats.sizes import check_size
from automodel.data.text import key, listed
from automodel.errors import InputError

CHUNK = 4 << 20
COMPRESSIONS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d(1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\0", lzma.open),
}
TABLE_NAME = re.compile(
    r"[^.]*|.*\.(csv|tsv|tab|psv|txt|dat|data|test|jsonl?|ndjson|arff|xls[xmb]?|ods|parquet|pq|gz|bz2|xz|zip)"
)
NO_TABLE_NAME = re.compile(r"\..*|index|(read.?me|licen[cs]e|.*description)(\.txt)?")
# zipfile raises RuntimeError for a password and NotImplementedError, a kind of it, for an unknown compression.
DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)


def read_stream(source: str, reopen: Callable[[], Any]) -> bytes:
    """All of a stream. It is measured first and not kept, since a few kilobytes can unpack to gigabytes."""
    size = cells = rows = 0
    with reopen() as stream:
        while chunk := stream.read(CHUNK):
            size, lines = size + len(chunk), chunk.count(b"\n")
            cells, rows = cells + lines + max(map(chunk.count, (b",", b";", b"\t"))), rows + lines
            check_size(source, size, cells, rows)
    with reopen() as stream:
        return stream.read()


def decompress(source: str, content: bytes) -> bytes | None:
    """What gzip, bzip2 or xz holds; None for any other content."""
    for name, (signature, opener) in COMPRESSIONS.items():
        if re.match(signature, content):
            with damage_named(source, f"a {name} file"):
                return read_stream(source, lambda: opener(io.BytesIO(content)))  # noqa: B023
    return None


def zip_members(source: str, archive: zipfile.ZipFile, wanted: str | None) -> dict[str, bytes]:
    """The tables in a zip archive by name, or only the `wanted` one if it is there."""
    sizes = {member.filename: member.file_size for member in archive.infolist() if not member.is_dir()}
    return _members(source, sizes, archive.open, wanted)


def tar_members(source: str, content: bytes, wanted: str | None) -> dict[str, bytes]:
    """As `zip_members`, for a tar archive."""
    with damage_named(source, "a tar archive"), tarfile.open(fileobj=io.BytesIO(content), mode="r:") as archive:
        members = {member.name: member for member in archive if member.isfile()}
        sizes = {name: member.size for name, member in members.items()}
        return _members(source, sizes, lambda name: archive.extractfile(members[name]), wanted)


def _members(source: str, sizes: dict[str, int], opener: Callable[[str], Any], wanted: str | None) -> dict[str, bytes]:
    ends = {name: PurePosixPath(name).name.lower() for name in sizes if not name.startswith("__MACOSX")}
    chosen = [name for name, end in ends.items() if wanted is not None and key(wanted) in (key(name), key(end))]
    tables = [name for name, end in ends.items() if TABLE_NAME.fullmatch(end) and not NO_TABLE_NAME.fullmatch(end)]
    if not (chosen or tables or len(ends) == 1):
        raise InputError(
            f"{source} is an archive without a table: it holds {listed(list(ends), 5) or 'nothing'}. "
            "Unpack it, and give the table or the folder of images."
        )
    names = chosen or tables or list(ends)
    check_size(source, sum(sizes[name] for name in names))
    return {name: read_stream(source, partial(opener, name)) for name in names}


@contextmanager
def damage_named(source: str, what: str) -> Iterator[None]:
    """Turns the failures of the standard library's unpackers into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(
            f"{source} is {what} that is damaged, cut short or locked ({error}). Get it again, without a password."
        ) from error


def is_packed(content: bytes) -> bool:
    """Whether the content is compressed, as a workbook is too."""
    return content.startswith(b"PK\x03\x04") or any(re.match(start, content) for start, _ in COMPRESSIONS.values())
