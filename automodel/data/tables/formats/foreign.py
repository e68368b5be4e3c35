"""Formats that are not read, told by their first bytes so that a refusal can say what the file is."""

import re
from collections.abc import Collection

from automodel.errors import InputError

EXPORT, UNPACK = "Export the table as CSV or Parquet.", "Unpack it first."
SIGNATURES = (
    (rb"%PDF-", "a PDF document", EXPORT),
    (rb"\{\\rtf", "an RTF document", EXPORT),
    (rb"SQLite format 3", "an SQLite database", EXPORT),
    (rb".{8}DUCK\W", "a DuckDB database", EXPORT),
    (rb".{4}Standard (Jet|ACE) DB", "an Access database", EXPORT),
    (rb"\x80[\x02-\x05]", "a Python pickle, which could run code", EXPORT),
    (rb"\x93NUMPY", "a NumPy array", EXPORT),
    (rb"\x89HDF", "an HDF5 file", EXPORT),
    (rb"CDF[\x01\x02\x05]", "a NetCDF file", EXPORT),
    (rb"ARROW1\0|FEA1\0", "a Feather (Arrow) file", EXPORT),
    (rb"ORC[\0-\x08\n\x11]", "an ORC file", EXPORT),
    (rb"Obj\x01", "an Avro file", EXPORT),
    (rb"MATLAB \d\.\d MAT", "a MATLAB file", EXPORT),
    (rb"\$FL[23]@", "an SPSS file", EXPORT),
    (rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0", "a Stata file", EXPORT),
    (rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", "a SAS file", EXPORT),
    (rb"RD[XA][23]\n|X\n\0\0\0", "an R data file", EXPORT),
    (rb"7z\xbc\xaf", "a 7-Zip archive", UNPACK),
    (rb"Rar!\x1a", "a RAR archive", UNPACK),
    (rb"\x28\xb5\x2f\xfd", "a Zstandard (zstd) file", UNPACK),
    (rb"\x04\x22\x4d\x18", "an LZ4 file", UNPACK),
    (rb"\x1f\x9d", "a Unix compress (.Z) file", UNPACK),
    (rb"\x89PNG", "a PNG image", "For a folder of images, use experiment=images."),
    (rb"\xff\xd8\xff", "a JPEG image", "For a folder of images, use experiment=images."),
    (rb"GIF8[79]a|II\*\0|MM\0\*|RIFF.{4}WEBP", "an image", "For a folder of images, use experiment=images."),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the data with git lfs pull."),
    (rb"(?i)\s*<(!doctype html|html|head|body|table|meta)[\s>]", "an HTML page", f"Get the raw file. Or: {EXPORT}"),
    (rb"\s*<(\?xml|\w+( [^<>\n]*=[^<>\n]*)?>\s*<)", "an XML file", EXPORT),
    (rb"[+-]?[\d.]+( \d+:[-+\d.e]+){2,}\s", "a LIBSVM file", EXPORT),
)
ZIPPED = {
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint file",
    "Index/Document.iwa": "an Apple Numbers file",
    "data.pkl": "a PyTorch file",
    ".npy": "a NumPy archive (npz)",
}


def refuse_foreign(source: str, content: bytes) -> None:
    """Raise if the content starts as a format that is not read."""
    start = content[:400].removeprefix(b"\xef\xbb\xbf")
    for signature, what, remedy in SIGNATURES:
        if re.match(signature, start, re.DOTALL):
            raise InputError(f"{source} is {what}, and is not read as a table. {remedy}")


def refuse_foreign_zip(source: str, members: Collection[str]) -> None:
    """Raise if a zip archive with these members is really such a format."""
    if not any(member.lower().endswith(".csv") for member in members):
        for ending, what in ZIPPED.items():
            if any(member.endswith(ending) for member in members):
                raise InputError(f"{source} is {what}, and is not read as a table. {EXPORT}")
