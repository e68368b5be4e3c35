"""New data as the model's input, by the transformations that were stored with the run."""

import math
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch
from PIL.Image import Image
from torch import Tensor, nn

from automodel.arrays import Array
from automodel.compat.tables import stored_encoder
from automodel.data.image_folders import SUFFIXES, find_images
from automodel.data.images import read_images, standardise
from automodel.data.tables.encoding import feature_names
from automodel.data.tables.formats.sheets import Hints, read_sheets
from automodel.data.tables.kinds import ID_NAME
from automodel.data.text import key, listed
from automodel.errors import InputError, check_choice

BATCH, TABLE_BATCH, IMAGE_BATCH = 256, 1024, 32
READING_OPTIONS = ("sheet", "encoding", "delimiter", "decimal", "dayfirst", "missing", "not_missing", "header")
OUT_OF_RANGE = "out_of_range"
COLLECTIONS = (list, tuple, set, dict, np.ndarray, pd.Series, Tensor)

Record: TypeAlias = Mapping[str, Any]
NewData: TypeAlias = (
    str | os.PathLike[str] | pd.DataFrame | Record | Image | Sequence[Record | Image | str | os.PathLike[str]] | Tensor
)


@dataclass(frozen=True)
class Rows:
    """New rows in batches. In a table of predictions, their `identifiers` come first and their `flags` last."""

    batches: Iterable[Tensor]
    identifiers: Mapping[str, Array] = field(default_factory=dict)
    flags: dict[str, Array] = field(default_factory=dict)
    warning: str | None = None


class Reader:
    """Reads the data of one kind of run. This one takes tensors alone, and each subclass takes more.

    `front` is a fixed module, such as a pretrained encoder, between the rows and the run's models. It runs once for all
    of them, on their device, and is a part of an export. `shape` is that of one row, if `front` changes it. An encoder
    that cannot be exported belongs in `_read` and in `behind`, and `meaning` must then say what the export takes.
    """

    meaning = "A batch of rows as the run's own code gave them."

    def __init__(self, inputs: Mapping[str, Any]) -> None:
        self.inputs = inputs
        self.front: nn.Module = nn.Identity()
        self.behind: list[nn.Module] = []
        self.shape: Sequence[int] | None = None

    def description(self) -> dict[str, Any]:
        """What an export says of its input."""
        return {"input": self.meaning, "encoding": self.inputs}

    def read(self, data: NewData, reading: Mapping[str, Any]) -> Rows:
        """`reading` has the user's word on an ambiguous table."""
        for name in reading:
            check_choice("option", name, READING_OPTIONS)
        if isinstance(data, Tensor):
            if data.ndim == 0 or not len(data):
                raise InputError(f"A tensor of shape {tuple(data.shape)} has no rows. Give at least one.")
            _warn_of_options(reading)
            return Rows(data.split(BATCH))
        if isinstance(data, str | os.PathLike) and not os.path.exists(data := Path(data).expanduser()):  # noqa: PTH110
            raise InputError(f"There is no file or folder {data!s:.200}. Check the path of the input.")
        return self._read([data] if isinstance(data, Mapping) else data, reading)

    def _read(self, data: Any, reading: Mapping[str, Any]) -> Rows:
        raise InputError("This run's data came from code of your own. Pass the model's input as a tensor.")


class TableReader(Reader):
    """Files, DataFrames and records, and strings if the one column is text."""

    meaning = "A table's rows as numbers, from Predictor.encode. `features` names each, and `encoding` has its scaling."

    def __init__(self, inputs: Mapping[str, Any]) -> None:
        super().__init__(inputs)
        self.encoder = stored_encoder(inputs)
        self.texts = [column["name"] for column in inputs["columns"] if column["kind"] == "text"]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.inputs,)  # The encoder holds functions that cannot be pickled.

    def description(self) -> dict[str, Any]:
        names = [name for column in self.inputs["columns"] for name in feature_names(column)]
        return super().description() | {"features": names}

    def _read(self, data: Any, reading: Mapping[str, Any]) -> Rows:
        if _is_pictures(data):
            raise InputError("This run was trained on a table. Give it the same kind of input.")
        if self.texts and _is_list_of(str, data):
            if len(names := [column["name"] for column in self.inputs["columns"]]) > 1:
                raise InputError(f"This run needs more than a text: {listed(names)}. Give a DataFrame, or dicts.")
            data = [{names[0]: text} for text in data]
        return self._rows(self.encoder.encode(_as_table(data), **reading))

    def _rows(self, done: Any) -> Rows:
        flags = {} if done.out_of_range is None else {OUT_OF_RANGE: done.out_of_range}
        return Rows(torch.from_numpy(done.features).split(TABLE_BATCH), done.identifiers, flags, done.warning)


class ImageReader(Reader):
    """Images, as files or from Pillow."""

    meaning = "Images of `shape` (channels, height, width), as (pixel from 0 to 255 - `mean`) / `std`; see `encoding`."

    def _read(self, data: Any, reading: Mapping[str, Any]) -> Rows:
        if not _is_pictures(data) and not _is_list_of(str | os.PathLike, data):
            raise InputError(
                "This run was trained on images. Give it the same kind of input: the path of an image or a folder, "
                "an image from Pillow, a list of paths or images, or the model's own input as a tensor."
            )
        _warn_of_options(reading)
        given = find_images(data) if isinstance(data, Path) else [data] if isinstance(data, Image) else data
        if not (images := [item if isinstance(item, Image) else Path(item).expanduser() for item in given]):
            raise InputError(f"{data} holds no images. Give a folder of images, or one image.")
        options = self.inputs["shape"], self.inputs.get("range"), self.inputs.get("resample", "bilinear")
        parts = (images[start : start + IMAGE_BATCH] for start in range(0, len(images), IMAGE_BATCH))
        batches = (standardise(np.stack(list(read_images(part, *options))), self.inputs) for part in parts)
        paths = [str(item) if isinstance(item, Path) else "" for item in images]
        return Rows(batches, {"path": np.array(paths, object)} if any(paths) else {})


class PixelReader(ImageReader):
    """Also tables of pixels. The built-in sets have no column names, so a row is just its pixels, under any header."""

    def _read(self, data: Any, reading: Mapping[str, Any]) -> Rows:
        if _is_pictures(data) or _is_list_of(str | os.PathLike, data):
            return super()._read(data, reading)
        _warn_of_options(reading)
        inputs, count = self.inputs, math.prod(self.inputs["shape"])
        cells = _pixel_cells(data, count) if isinstance(data, Path) else pd.DataFrame(_as_table(data))
        named = [name for name in cells if key(str(name)) in ("", "label", "target") or ID_NAME.fullmatch(str(name))]
        pixels = cells.drop(columns=named).apply(pd.to_numeric, errors="coerce").to_numpy(np.float32)
        if pixels.shape[1] != count or not len(pixels) or not ((pixels >= 0) & (pixels <= inputs["brightest"])).all():
            raise InputError(
                f"This run needs rows of {count} pixels, each from 0 to {inputs['brightest']}; got {len(pixels)} rows "
                f"of {pixels.shape[1]} values. Give such a table, or a folder of images."
            )
        features = standardise(pixels.reshape(-1, *inputs["shape"]) * (255 / inputs["brightest"]), inputs)
        places = cells[named].rename_axis("row").reset_index() if isinstance(data, Path) else cells[named]
        return Rows(features.split(BATCH), _arrays(places))


READERS: dict[str | None, type[Reader]] = {"table": TableReader, "images": ImageReader, "pixels": PixelReader}


def _is_pictures(data: Any) -> bool:
    if _is_list_of(Image | str | os.PathLike, data):
        return any(isinstance(item, Image) for item in data)
    return isinstance(data, Image) or (isinstance(data, Path) and (data.is_dir() or data.suffix.lower() in SUFFIXES))


def _is_list_of(kind: Any, data: Any) -> bool:
    is_list = isinstance(data, list | tuple | np.ndarray | pd.Series) and getattr(data, "ndim", 1) == 1
    return is_list and len(data) > 0 and all(isinstance(item, kind) for item in data)


def _as_table(data: Any) -> Path | pd.DataFrame | list[Record]:
    if isinstance(data, Path | pd.DataFrame):
        return data
    what = type(data).__name__
    if isinstance(data, list | tuple):
        if not data:
            raise InputError(f"The {what} has no rows. Give at least one.")
        if not (others := [item for item in data if not isinstance(item, Mapping)]):
            return [_as_record(item) for item in data]
        what += f" that holds a {type(others[0]).__name__}"
    raise InputError(
        f"Cannot predict from a value of type {what}. Give a file's path, a DataFrame, a dict for one row, a list of "
        "such dicts, or the model's own input as a tensor."
    )


def _as_record(record: Record) -> Record:
    if any(issubclass(kind, COLLECTIONS) for kind in set(map(type, record.values()))):
        name = next(name for name, value in record.items() if isinstance(value, COLLECTIONS))
        raise InputError(f"{name!r} has several values in one row. Give a dict for each row, or a DataFrame.")
    return record if isinstance(record, dict) else dict(record)


def _warn_of_options(reading: Mapping[str, Any]) -> None:
    if reading:
        warnings.warn(f"{', '.join(reading)} is not used: it is for a table with named columns.", stacklevel=2)


def _arrays(frame: pd.DataFrame) -> dict[str, Array]:
    return {name: column.to_numpy() for name, column in frame.items()}


def _pixel_cells(path: Path, count: int) -> pd.DataFrame:
    if (sheet := read_sheets(path, Hints())[0]).frame is not None:
        return sheet.frame
    lines, rows = zip(*sheet.rows or [(1, [])], strict=True)
    cells = pd.DataFrame(list(rows), index=list(lines))
    first = pd.to_numeric(cells.iloc[0], errors="coerce")
    has_header = first.isna().any() or np.array_equal(first, np.arange(count))
    return cells.iloc[1:].set_axis(cells.iloc[0], axis=1) if has_header else cells
