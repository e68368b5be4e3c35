"""New data as the model's input, by the transformations that were stored with the run."""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from automodel.data.image_folders import SUFFIXES, find_images
from automodel.data.images import read_image, standardise
from automodel.data.tables.encoding import encode
from automodel.data.tables.formats.sheets import Hints, read_sheets
from automodel.data.tables.kinds import ID_NAME
from automodel.data.tables.opening import Reading, open_table
from automodel.data.tables.ranges import out_of_range
from automodel.data.tables.table import ROW_NAME
from automodel.data.tables.values import Values
from automodel.data.text import beside, key
from automodel.errors import InputError

BATCH = 256
READING_OPTIONS = ("sheet", "encoding", "delimiter", "decimal", "dayfirst", "missing", "not_missing", "header")
OUT_OF_RANGE = "out_of_range"

NewData: TypeAlias = str | Path | pd.DataFrame


def read_inputs(
    data: NewData, inputs: Mapping[str, Any], reading: Mapping[str, Any]
) -> tuple[pd.DataFrame, Iterator[Tensor]]:
    """What identifies each row, and the rows in batches. For a table, the former may end in `OUT_OF_RANGE`."""
    if "kind" not in inputs:
        raise InputError("This run's data came from code of your own. Pass the model's input as a tensor.")
    path = None if isinstance(data, pd.DataFrame) else Path(data).expanduser()
    if path is not None and not path.exists():
        raise InputError(f"There is no file or folder {path}. Check the path of the input.")
    pictures = path is not None and (path.is_dir() or path.suffix.lower() in SUFFIXES)
    if inputs["kind"] == "table" and not pictures:
        return _table(data, inputs, reading)
    if inputs["kind"] != "table" and path is not None and pictures:
        return _images(path, inputs)
    if inputs["kind"] == "pixels":
        return _pixel_table(data, inputs)
    raise InputError(f"This run was trained on {'a table' if pictures else 'images'}. Give it the same kind of input.")


def _table(
    data: NewData, inputs: Mapping[str, Any], reading: Mapping[str, Any]
) -> tuple[pd.DataFrame, Iterator[Tensor]]:
    needed, layout = [column["name"] for column in inputs["columns"]], inputs.get("layout", {})
    options = Reading(**{"header": layout.get("header"), **inputs["reading"], **reading}, literal="rules" not in inputs)
    values = open_table(data, needed, options)
    numbered = isinstance(data.columns, pd.RangeIndex) if isinstance(data, pd.DataFrame) else options.header is False
    if numbered and layout.get("header") is False:
        values = _named_as_in_training(values, layout)
    values.follow(inputs["dayfirst"], inputs.get("comma_delimiter"))
    known, used = {ROW_NAME, *map(key, inputs["identifiers"])}, set(map(key, needed))
    table = values.table
    named = [name for name in table.cells if key(name) in known or (key(name) not in used and ID_NAME.fullmatch(name))]
    features, places = torch.from_numpy(encode(values, inputs["columns"])), table.places(named)
    if isinstance(data, pd.DataFrame):
        places = places.iloc[:, 1:].set_axis(named, axis=1).set_axis(data.index)
    if "ranges" in inputs:
        flagged, sentences = out_of_range(values, inputs["columns"], inputs["ranges"])
        places = beside(places, pd.DataFrame({OUT_OF_RANGE: flagged}, index=places.index))
        if sentences:
            more = f" So are {len(sentences) - 5} more columns." * (len(sentences) > 5)
            remedy = f"Check for a slip or another unit. Those predictions are guesses, and marked as {OUT_OF_RANGE}."
            warnings.warn(f"{' '.join(sentences[:5])}{more} {remedy}", stacklevel=4)
    return places, iter(features.split(BATCH))


def _named_as_in_training(values: Values, layout: Mapping[str, Any]) -> Values:
    """Without a header, leaving out the target moves the columns after it."""
    table, names = values.table, layout["columns"]
    if table.cells.shape[1] == len(names) - 1:
        names = [name for name in names if name != layout["target"]]
    if table.cells.shape[1] != len(names):
        raise InputError(
            f"{table.source} has {table.cells.shape[1]} columns and no header. Give it the {len(names)} of the "
            "training file in their order, with the target or without."
        )
    return Values(replace(table, cells=table.cells.set_axis(names, axis=1)), values.spelling)


def _images(path: Path, inputs: Mapping[str, Any]) -> tuple[pd.DataFrame, Iterator[Tensor]]:
    files = find_images(path)
    if not files:
        raise InputError(f"{path} holds no images. Give a folder of images, or one image.")
    batches = (
        standardise(np.stack([read_image(file, inputs["shape"]) for file in files[start : start + 32]]), inputs)
        for start in range(0, len(files), 32)
    )
    return pd.DataFrame({"path": list(map(str, files))}), batches


def _pixel_table(data: NewData, inputs: Mapping[str, Any]) -> tuple[pd.DataFrame, Iterator[Tensor]]:
    """The built-in sets have no column names, so a row is just its pixels, under a header or none."""
    count = math.prod(inputs["shape"])
    if isinstance(data, pd.DataFrame):
        cells = data
    elif (sheet := read_sheets(Path(data).expanduser(), Hints())[0]).frame is not None:
        cells = sheet.frame
    else:
        lines, rows = zip(*sheet.rows or [(1, [])], strict=True)
        cells = pd.DataFrame(list(rows), index=list(lines))
        first = pd.to_numeric(cells.iloc[0], errors="coerce")
        if first.isna().any() or np.array_equal(first, np.arange(count)):
            cells = cells.iloc[1:].set_axis(cells.iloc[0], axis=1)
    named = [name for name in cells if key(str(name)) in ("", "label", "target") or ID_NAME.fullmatch(str(name))]
    pixels = cells.drop(columns=named).apply(pd.to_numeric, errors="coerce").to_numpy(np.float32)
    if pixels.shape[1] != count or not len(pixels) or not ((pixels >= 0) & (pixels <= inputs["brightest"])).all():
        raise InputError(
            f"This run needs rows of {count} pixels, each from 0 to {inputs['brightest']}; got {len(pixels)} rows of "
            f"{pixels.shape[1]} values. Give such a table, or a folder of images."
        )
    features = standardise(pixels.reshape(-1, *inputs["shape"]) * (255 / inputs["brightest"]), inputs)
    places = cells[named] if isinstance(data, pd.DataFrame) else cells[named].rename_axis("row").reset_index()
    return places, iter(features.split(BATCH))
