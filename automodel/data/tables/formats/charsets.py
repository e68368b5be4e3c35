"""Bytes as text, in whatever encoding they were saved."""

import codecs
import logging
import re
from collections.abc import Collection
from itertools import islice

from charset_normalizer import from_bytes

from automodel.data.text import key
from automodel.errors import InputError

log = logging.getLogger(__name__)

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
WESTERN, SAMPLE_BYTES = "cp1252", 100_000
# What Windows, old Macs and DOS save in. Left to choose among all it knows, the detector often picks a rare relative.
LEGACY = [
    *(WESTERN, "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gb18030", "cp950", "cp949", "euc_jp", "koi8_r", "cp866", "iso8859_2", "mac_roman", "cp850"),
]
# Other encodings, read as Windows-1252, give runs of accents, signs inside words, and letters rare in the West.
NOT_WESTERN = re.compile(
    r"[^\0-\x7f]{3}|[^\W\d][^\w\0-\x7f’´–—·\xa0\xad][^\W\d]|[¹³][a-z]|[ðþýÝÞìŸƒˆ]\w|[a-z][À-ÞŠŽŒŸ]"
)
# A terminal's colours, and the NULs with which fixed-width exports fill a field.
PADDING = re.compile(r"\x1b\[[\d;]*m|(?<!\0)\0+(?=[,;\t|\"\r\n]|\Z)")


def decode(source: str, content: bytes, encoding: str | None, expected: Collection[str], detect: bool = True) -> str:
    """The text of a file. `expected` are column names that it should hold.

    Without `detect`, what is not Unicode is taken for Windows-1252.
    """
    encoding = encoding or _unicode_form(content)
    if encoding is None:
        _refuse_damaged_utf8(source, content)
        encoding = guess_encoding(content, expected) if detect else WESTERN
        log.info("%s is not UTF-8, so it is read as %s. data.encoding changes that.", source, encoding)
    try:
        text = content.decode(encoding)
    except LookupError as error:
        raise InputError(f"data.encoding={encoding!r} is not known. Give one such as utf-8 or cp1251.") from error
    except UnicodeError:
        text = "\0 "
    if "\0" in text or "\x1b" in text:
        text = PADDING.sub("", text)
    if "\0" in text:
        raise InputError(
            f"{source} is not a table of text in {encoding}: it is damaged, binary, or in another encoding. "
            "Save it as CSV, or name its encoding with data.encoding."
        )
    return text.replace("\ufeff", "").rstrip("\x1a")  # Files that were joined have a mark at each seam.


def _unicode_form(content: bytes) -> str | None:
    if marked := next((name for mark, name in MARKS.items() if content.startswith(mark)), None):
        return marked
    even, odd = content[:200:2].count(0), content[1:200:2].count(0)
    if max(even, odd) > 3 + 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8" if _decodes(content, "utf-8") else None


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeError:
        return False
    return True


def _refuse_damaged_utf8(source: str, content: bytes) -> None:
    mended = content.decode(errors="replace")
    faults = mended.count("\ufffd")
    # Two-byte encodings form valid UTF-8 by chance, but seldom more often than not.
    if len(mended) - len(mended.encode("ascii", "ignore")) - faults > faults:
        line = mended.count("\n", 0, mended.index("\ufffd")) + 1
        raise InputError(f"{source} is UTF-8 but for a byte in row {line}. Mend it, or set data.encoding.")


def guess_encoding(content: bytes, expected: Collection[str] = ()) -> str:
    """The likeliest encoding of text that is not Unicode.

    charset-normalizer takes half of all short Western files for Central European, so it is asked only about text that
    looks wrong as Windows-1252. A column name that shows under some encodings alone narrows the choice to those.
    """
    lines = (line for line in content.splitlines() if not line.isascii())
    sample = b"\n".join(islice(lines, 1000))
    if (end := max(sample.rfind(gap, 0, SAMPLE_BYTES) for gap in (b" ", b",", b"\n"))) > SAMPLE_BYTES / 2:
        sample = sample[:end]  # between two characters, in any encoding
    names = [key(name) for name in expected if not name.isascii()]
    found = {name: sum(map(key(sample[:20_000].decode(name, "replace")).__contains__, names)) for name in LEGACY}
    candidates = [name for name in LEGACY if found[name] == max(found.values()) and _decodes(sample, name)]
    if WESTERN in candidates:
        words = {word for word in re.split(r"[\0-@]+", sample.decode(WESTERN)) if not word.isascii()}
        if sum(bool(NOT_WESTERN.search(word)) for word in words) <= 0.15 * len(words):
            return WESTERN
    # The detector expects prose: it takes a table's digits and delimiters for damage, and guesses badly on a few words.
    prose = re.sub(rb"[\0-@]+", b" ", sample) + b" "
    best = from_bytes(prose * (1 + 300 // len(prose)), cp_isolation=candidates).best() if candidates else None
    return best.encoding if best is not None else next(iter(candidates), WESTERN)
