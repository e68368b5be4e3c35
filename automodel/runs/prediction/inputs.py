"""New data as the model's input, by the transformations that were stored with the run."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from automodel.data.images import SUFFIXES, find_images, read_image, standardise
from automodel.data.tables.cells import read_sheets
from automodel.data.tables.encoding import ID_NAME, encode
from automodel.data.tables.header import ROW_NAME
from automodel.data.tables.load import open_table
from automodel.data.text import key
from automodel.errors import InputError

BATCH = 256
READING_OPTIONS = ("sheet", "encoding", "delimiter", "decimal", "dayfirst", "missing", "not_missing", "header")
OUT_OF_RANGE = "out_of_range"

NewData: TypeAlias = str | Path | pd.DataFrame


def read_inputs(
    data: NewData, inputs: Mapping[str, Any], reading: Mapping[str, Any]
) -> tuple[pd.DataFrame, Iterator[Tensor]]:
    """What identifies each row, and the rows in batches."""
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
    needed = [column["name"] for column in inputs["columns"]]
    values = open_table(data, needed, **{**inputs["reading"], **reading})
    values.dayfirst = inputs["dayfirst"]
    known, used = {ROW_NAME, *map(key, inputs["identifiers"])}, set(map(key, needed))
    cells = values.table.cells
    named = [name for name in cells if key(name) in known or (key(name) not in used and ID_NAME.fullmatch(name))]
    features = torch.from_numpy(encode(values, inputs["columns"]))
    if isinstance(data, pd.DataFrame):
        return cells[named].set_axis(data.index), iter(features.split(BATCH))
    return values.table.places(named), iter(features.split(BATCH))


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
    else:
        lines, rows = zip(*read_sheets(Path(data).expanduser(), None, None)[0].rows or [(1, [])], strict=True)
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
