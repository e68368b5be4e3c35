"""JSON and JSON lines."""

import json
import re
from typing import Any

import pandas as pd

from automodel.data.tables.formats.sheet import Sheet, cell_text, filled
from automodel.data.tables.formats.sizes import check_size
from automodel.errors import InputError

JSON_START = re.compile(r'\s*(?://[^\n]*\n\s*)?(\{\s*["\'}]|\[\s*[\[{\]]|\["[^\n]*"\]\s*\n\[)')
SPACE = re.compile(r"\s*")
MOST_FACTS = 30  # around the records, in what a web service returns


def read_json(source: str, name: str, text: str) -> list[Sheet]:
    """Records, in a list or one to a line, or any layout that pandas writes. Nested keys are joined by dots.

    pandas' own reader would have to be told the layout, and turns text such as 007 into numbers.
    """
    decoder, documents, place = json.JSONDecoder(), [], 0
    try:
        while (place := SPACE.match(text, place).end()) < len(text):  # type: ignore[union-attr]
            document, place = decoder.raw_decode(text, place)
            documents.append(document)
        sheets = _sheets(source, name, documents[0] if len(documents) == 1 else documents)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        comment = " JSON allows no comments." * text.startswith("//", place)
        comma = " JSON allows no comma after the last item." * bool(re.search(r",\s*[\]}]", text))
        raise InputError(f"{source} is not valid JSON: {error}.{comment or comma} Mend it there.") from error
    if not sheets:
        raise InputError(f'{source} is JSON, but holds no table. Give a list of records, as in [{{"x": 1, "y": 2}}].')
    return sheets


def _sheets(source: str, name: str, document: Any) -> list[Sheet]:
    if _all(document, dict):
        return [_records(source, name, document)]
    if _all(document, list):
        return [Sheet(name, filled(enumerate((list(map(cell_text, row)) for row in document), 1)))]
    if isinstance(document, list):  # A web service may put the records after facts about them.
        return [_records(source, name, rows) for rows in document if _all(rows, dict)]
    if not isinstance(document, dict) or not document:
        return []
    inner = _flattened(document)
    grids = {part: rows for part, rows in inner.items() if _all(rows, list)}
    if isinstance(names := document.get("columns"), list) and (rows := grids.get("data") or grids.get("rows")):
        return [Sheet(name, list(enumerate(list(map(cell_text, row)) for row in (names, *rows))))]
    # A layout by row or column has as many parts as those, and a list in one is only a cell's value.
    is_wrapper = not _all(list(document.values()), dict) or len(inner) < MOST_FACTS
    if is_wrapper and (lists := {part: rows for part, rows in inner.items() if _all(rows, dict)}):
        return [_records(source, part, rows) for part, rows in lists.items()]
    parts = list(document.values())
    if _all(parts, list) and len(set(map(len, parts))) == 1:
        return [Sheet.of_frame(name, pd.DataFrame(document, dtype=object))]
    if not _all(parts, dict):
        return [_records(source, name, [document])]
    # Keyed by column and then by row, or the reverse. Rows are numbered, or at least more than the columns.
    numbered = [all(label.isdigit() for label in labels) for labels in (document, parts[0])]
    by_row = numbered[0] if numbered[0] != numbered[1] else len(document) > len(parts[0])
    if by_row:
        return [_records(source, name, parts)]
    check_size(source, 0, len(parts) * len(set().union(*parts)))
    return [Sheet.of_frame(name, pd.DataFrame(document, dtype=object))]


def _all(items: Any, kind: type) -> bool:
    return isinstance(items, list) and bool(items) and all(isinstance(item, kind) for item in items)


def _records(source: str, name: str, records: list[dict[str, Any]]) -> Sheet:
    flat = list(map(_flattened, records))
    check_size(source, 0, len(flat) * len(set().union(*flat)))
    return Sheet.of_frame(name, pd.DataFrame(flat, dtype=object))


def _flattened(record: dict[str, Any]) -> dict[str, Any]:
    flat = {}
    for name, value in record.items():
        if isinstance(value, dict):
            flat.update({f"{name}.{inner}": item for inner, item in _flattened(value).items()})
        else:
            flat[name] = value
    return flat
