"""Weka's and OpenML's format. SciPy's reader refuses text columns, sparse rows and accents, which are all common."""

import re

import pandas as pd

from automodel.data.tables.formats.sheet import Sheet
from automodel.data.tables.formats.sizes import check_size
from automodel.errors import InputError

ARFF_START = re.compile(r"(?:\s|%[^\r\n]*+)*+@relation\b", re.IGNORECASE)
QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
ATTRIBUTE = re.compile(rf"@attribute\s+({QUOTED}|[^\s{{]+)\s*(.+)", re.IGNORECASE)
COMMENT = re.compile(rf"({QUOTED})|\s%.*")
FIELD = re.compile(rf"(?:^|,)\s*+((?:\d+\s+)?(?:{QUOTED})(?=\s*+(?:,|$))|[^,]*)")


def read_arff(source: str, name: str, text: str) -> Sheet:
    """Nominal attributes are categories, even where their values are numbers."""
    numbered = ((number, _uncommented(line).strip()) for number, line in enumerate(re.split(r"\r\n?|\n", text), 1))
    lines = ((number, line) for number, line in numbered if line and not line.startswith("%"))
    names, kinds, omitted = [], {}, []
    for _, line in lines:
        if line.lower().startswith("@data"):
            break
        if attribute := ATTRIBUTE.fullmatch(line):
            names.append(_unquoted(attribute[1]))
            if nominal := attribute[2].startswith("{"):
                kinds[names[-1]] = "category"
            omitted.append(_unquoted(FIELD.findall(attribute[2].strip("{}"))[0]) if nominal else "0")
    data = dict(lines)
    check_size(source, 0, len(data) * len(names) // 4)
    rows = [_sparse(line, omitted) if line.startswith("{") else _dense(line) for line in data.values()]
    for number, cells in zip(data, rows, strict=True):
        if len(cells) != len(names):
            raise InputError(f"Row {number} of {source} does not fit the {len(names)} ARFF attributes. Mend that row.")
    return Sheet(name, frame=pd.DataFrame(rows, index=list(data), columns=names, dtype=object), kinds=kinds)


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
