"""Weka's and OpenML's format. SciPy's reader refuses text columns, sparse rows and accents, which are all common."""

import re
from datetime import datetime

import pandas as pd

from automodel.data.tables.formats.sheet import Sheet
from automodel.data.tables.formats.sizes import check_size
from automodel.errors import InputError

ARFF_START = re.compile(r"(?:\s|%[^\r\n]*+)*+@relation\b", re.IGNORECASE)
QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
ATTRIBUTE = re.compile(rf"@attribute\s+({QUOTED}|[^\s{{]+)\s*(.+)", re.IGNORECASE)
COMMENT = re.compile(rf"({QUOTED})|\s%.*")
FIELD = re.compile(rf"(?:^|,)\s*+((?:\d+\s+)?(?:{QUOTED})(?=\s*+(?:,|$))|[^,]*)")
DATE_FORMAT = re.compile(r"date\s+(.+)", re.IGNORECASE)
# Java's letters for the parts of a date, and Python's.
DATE_PARTS = {"yyyy": "%Y", "yy": "%y", "y": "%Y", "MMMM": "%B", "MMM": "%b", "M": "%m", "d": "%d", "D": "%j"}
DATE_PARTS |= {"H": "%H", "h": "%I", "m": "%M", "s": "%S", "S": "%f", "a": "%p"}
DATE_PARTS |= {"EEEE": "%A", "E": "%a", "Z": "%z", "X": "%z"}
WEIGHTED = re.compile(r",\s*\{\s*([-+.\deE]+)\s*\}$")
WEIGHT = "row weight"


def read_arff(source: str, name: str, text: str, read_dates: bool = True) -> Sheet:
    """Nominal attributes are categories, even where their values are numbers. Rows' weights become a column."""
    numbered = ((number, _uncommented(line).strip()) for number, line in enumerate(re.split(r"\r\n?|\n", text), 1))
    lines = ((number, line) for number, line in numbered if line and not line.startswith("%"))
    names, kinds, omitted, formats = [], {}, [], {}
    for _, line in lines:
        if line.lower().startswith("@data"):
            break
        if attribute := ATTRIBUTE.fullmatch(line):
            names.append(_unquoted(attribute[1]))
            if nominal := attribute[2].startswith("{"):
                kinds[names[-1]] = "category"
            elif read_dates and (date := DATE_FORMAT.fullmatch(attribute[2])):
                kinds[names[-1]], formats[names[-1]] = "date", _unquoted(date[1])
            omitted.append(_unquoted(FIELD.findall(attribute[2].strip("{}"))[0]) if nominal else "0")
    data = dict(lines)
    weights = {
        number: found for number, line in data.items() if line.endswith("}") and (found := WEIGHTED.search(line))
    }
    data |= {number: data[number][: found.start()].rstrip() for number, found in weights.items()}
    check_size(source, 0, len(data) * len(names) // 4)
    rows = [_sparse(line, omitted) if line.startswith("{") else _dense(line) for line in data.values()]
    for number, cells in zip(data, rows, strict=True):
        if len(cells) != len(names):
            raise InputError(f"Row {number} of {source} does not fit the {len(names)} ARFF attributes. Mend that row.")
    frame = pd.DataFrame(rows, index=list(data), columns=names, dtype=object)
    for column, pattern in formats.items():
        frame[column] = _dates(source, frame[column], pattern)
    if weights:
        frame[WEIGHT], kinds[WEIGHT] = [weights[number][1] if number in weights else "1" for number in data], "weight"
    return Sheet(name, frame=frame, kinds=kinds)


def _dates(source: str, texts: pd.Series, pattern: str) -> pd.Series:
    """As ISO text, from the pattern of Java's SimpleDateFormat that the file declares."""

    def translated(part: re.Match[str]) -> str:
        return part[1] if part[2] is None else DATE_PARTS.get(part[0]) or DATE_PARTS.get(part[2], part[0])

    form = re.sub(r"'([^']*)'|([a-zA-Z])\2*", translated, pattern.replace("%", "%%"))

    def iso(row: int, text: str) -> str:
        try:
            return text if text.strip() in ("?", "") else datetime.strptime(text.strip(), form).isoformat()
        except (ValueError, re.error):
            raise InputError(
                f"Row {row} of {source} has {text!r:.60} in column {texts.name!r}, which does not fit its date format "
                f"{pattern!r}. Correct either."
            ) from None

    return pd.Series(list(map(iso, texts.index, texts)), texts.index, object)


def _uncommented(line: str) -> str:
    """A % that touches a value, as in 50%, is taken as part of it."""
    return COMMENT.sub(lambda match: match[1] or "", line) if "%" in line else line


def _dense(line: str) -> list[str]:
    if "'" in line or '"' in line:
        return list(map(_unquoted, FIELD.findall(line)))
    return line.split("," if "," in line else None)


def _sparse(line: str, omitted: list[str]) -> list[str]:
    cells = omitted.copy()
    for field in filter(None, FIELD.findall(line.strip("{}"))):
        place, _, value = field.partition(" ")
        if not re.fullmatch("[0-9]{1,9}", place) or int(place) >= len(cells):
            return []
        cells[int(place)] = _unquoted(value)
    return cells


def _unquoted(field: str) -> str:
    field = field.strip()
    if not re.fullmatch(QUOTED, field):
        return field
    return re.sub(r"\\(.)", lambda escape: " " if escape[1] in "nrt" else escape[1], field[1:-1])
