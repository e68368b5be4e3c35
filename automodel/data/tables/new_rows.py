"""New rows for a run's model, read and encoded as its training rows were."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from automodel.arrays import Array
from automodel.data.tables.encoder import Encoder, range_warning
from automodel.data.tables.formats.sheet import cell_text
from automodel.data.tables.header import NAMELESS
from automodel.data.tables.kinds import ID_NAME
from automodel.data.tables.opening import TODAY, Conventions, Reading, as_list, open_table
from automodel.data.tables.table import ROW_NAME
from automodel.data.tables.values import Values
from automodel.data.text import key, tidy
from automodel.errors import InputError

FEW_ROWS = 64  # up to which plain Python is quicker than pandas

Records = Sequence[Mapping[Any, Any]]


@dataclass(frozen=True)
class Encoded:
    """A table's rows for a model.

    Attributes:
        identifiers: They start with the `row`, if the rows are a file's.
        texts: The columns of free text, as they were written.
        out_of_range: None if the run knows no ranges.
    """

    features: Array
    identifiers: dict[str, Array]
    texts: dict[str, list[str]]
    out_of_range: Array | None
    warning: str | None = None


class TableEncoder:
    """Made from the `inputs` of a run's `Source`. Using it changes nothing in it, so threads may share it."""

    def __init__(self, inputs: Mapping[str, Any], conventions: Conventions = TODAY) -> None:
        self.inputs, self.layout = inputs, inputs.get("layout", {})
        self._encoder = Encoder(inputs["columns"], inputs.get("ranges", {}))
        self._reading = Reading(header=self.layout.get("header"), conventions=conventions, **inputs["reading"])
        self._codes = self._reading.spelling.codes
        self._names, self._used = frozenset(self._encoder.names), frozenset(map(key, self._encoder.names))
        self._texts = [column["name"] for column in inputs["columns"] if column["kind"] == "text"]
        self._known = {ROW_NAME, *map(key, inputs["identifiers"])}

    def encode(self, data: str | Path | pd.DataFrame | Records, **reading: Any) -> Encoded:
        """`reading` has options of `Reading`, for what a table leaves open."""
        if isinstance(data, str | Path):
            return self._encode(data, replace(self._reading, **reading))
        if not reading and 0 < len(data) <= FEW_ROWS and (encoded := self._encode_plain(data)):
            return encoded
        return self._encode(pd.DataFrame(data), replace(self._reading, **reading))

    def _encode_plain(self, data: pd.DataFrame | Records) -> Encoded | None:
        if isinstance(data, pd.DataFrame):
            labels, cells = data.columns.tolist(), _objects(data)
        else:
            labels = list(data[0])
            if any(len(record) != len(labels) or record.keys() != data[0].keys() for record in data[1:]):
                return None
            cells = np.array([np.fromiter(map(record.__getitem__, labels), object) for record in data])
        places = dict(zip(labels, range(len(labels)), strict=True))
        others = [label for label in labels if label not in self._names]
        regular = all(isinstance(name, str) and name == tidy(name) and not NAMELESS.fullmatch(name) for name in others)
        if not (regular and len(labels) == len(places) == len(self._names) + len(others)):
            return None
        ordered = cells[:, list(map(places.__getitem__, self._encoder.names))]
        features = self._encoder.encode_plain(ordered, self._codes)
        if features is None or not self._used.isdisjoint(map(key, others)):
            return None
        named = {name: np.array(list(map(cell_text, cells[:, places[name]])), object) for name in self._named(others)}
        texts = {name: list(map(cell_text, cells[:, places[name]])) for name in self._texts}
        return Encoded(features, named, texts, np.zeros(len(cells), bool) if "ranges" in self.inputs else None)

    def _encode(self, data: str | Path | pd.DataFrame, reading: Reading) -> Encoded:
        values = open_table(data, self._encoder.names, reading)
        numbered = (
            isinstance(data.columns, pd.RangeIndex) if isinstance(data, pd.DataFrame) else reading.header is False
        )
        if numbered and self.layout.get("header") is False:
            values = self._named_as_in_training(values)
        values.follow(self.inputs["dayfirst"], self.inputs.get("comma_delimiter"))
        features, far, sentences = self._encoder.encode(values)
        table = values.table
        names = self._named(table.cells.columns)
        places = table.places(names).items() if table.is_file else ((name, table.texts(name)) for name in names)
        named = {str(name): column.to_numpy() for name, column in places}
        warning = f"{range_warning(sentences)}, and marked as out_of_range." if sentences else None
        texts = table.written(self._texts).to_dict("list")
        return Encoded(features, named, texts, far if "ranges" in self.inputs else None, warning)

    def _named(self, names: Sequence[str]) -> list[str]:
        """The columns that identify a row."""
        unused = [name for name in names if name not in self._names and key(name) not in self._used]
        return [name for name in unused if key(name) in self._known or ID_NAME.fullmatch(name)]

    def _named_as_in_training(self, values: Values) -> Values:
        """Without a header, leaving out the target moves the columns after it."""
        table, names, targets = values.table, self.layout["columns"], as_list(self.layout["target"])
        if table.cells.shape[1] == len(names) - len(targets):
            names = [name for name in names if name not in targets]
        if table.cells.shape[1] != len(names):
            raise InputError(
                f"{table.source} has {table.cells.shape[1]} columns and no header. Give it the {len(names)} of the "
                "training file in their order, with the target or without."
            )
        return type(values)(replace(table, cells=table.cells.set_axis(names, axis=1)), values.spelling)


def _objects(frame: pd.DataFrame) -> Array:
    """Taking a row is twice as quick from a wide frame. But it may make whole numbers floats, and round long ones."""
    if len(frame) == 1 and frame.shape[1] > FEW_ROWS:
        row = frame.iloc[0].to_numpy()
        if row.dtype == object or (row.dtype.kind == "f" and not (np.abs(row) >= 2**53).any()):
            return row.astype(object)[None]
    return frame.to_numpy(object)
