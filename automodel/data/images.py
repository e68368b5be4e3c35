"""A user's images. Each is decoded once, into a temporary file of small copies, and streamed from there."""

import hashlib
import logging
import math
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from PIL import Image, ImageOps
from torch import Tensor

from automodel.arrays import Array
from automodel.data.image_folders import TEST, TRAIN, VALIDATION, from_folders
from automodel.data.image_labels import from_table
from automodel.data.labels import unknown_labels
from automodel.data.splits import DataSplits, IndexedRows, Source, split_rows
from automodel.data.tables.formats.sizes import memory_limit
from automodel.data.text import listed
from automodel.errors import InputError, check_integer

log = logging.getLogger(__name__)

FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM")  # Some others, such as EPS, are run to be read.
MAX_PIXELS, MAX_SIDE = 150_000_000, 1024
DEEP = ("I", "F")  # how Pillow's modes of more than eight bits start
READ_AT_ONCE = 256  # rows, by the checks before a fit
LIBRARY_BYTES = 2 << 30  # about what the process needs without any data
WORKERS = min(8, os.cpu_count() or 1)
MEAN, STD = 115.0, 57.0  # about ImageNet's


def read_image(
    source: Path | Image.Image, shape: Sequence[int], ends: Sequence[float] | None = None, resample: str = "bilinear"
) -> Array:
    """Bytes of `shape`, which is (channels, height, width). The whole picture is kept, and stretched to fit.

    In an image of more than eight bits, `ends` are the values of black and white. Without them, its type says.
    """
    channels, height, width = shape
    with _opened(source) as opened:
        if opened is not source:
            opened.draft(None, (4 * width, 4 * height))
        image = _eight_bit(ImageOps.exif_transpose(opened), ends)
        image = image.convert("RGB" if channels == 3 else "L")
        small = image.resize((width, height), Image.Resampling[resample.upper()])
    return np.atleast_3d(np.asarray(small)).transpose(2, 0, 1)


def read_images(
    sources: Sequence[Path | Image.Image],
    shape: Sequence[int],
    ends: Sequence[float] | None = None,
    resample: str = "bilinear",
) -> Iterator[Array]:
    """As `read_image` for each in turn, with several decoded at once."""
    return _in_threads(lambda source: read_image(source, shape, ends, resample), sources)


def _in_threads(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """Pillow lets other threads run while it decodes. Only a few results wait in memory."""
    with ThreadPoolExecutor(WORKERS) as pool:
        for start in range(0, len(items), 16 * WORKERS):
            yield from pool.map(function, items[start : start + 16 * WORKERS])


@contextmanager
def _opened(source: Path | Image.Image) -> Iterator[Image.Image]:
    try:
        if isinstance(source, Image.Image):
            yield source
            return
        with Image.open(source, formats=FORMATS) as opened:
            if opened.width * opened.height > MAX_PIXELS:
                raise ValueError(f"it has more than {MAX_PIXELS:,} pixels")
            yield opened
    except Exception as error:  # Pillow's decoders each fail in ways of their own.
        raise InputError(f"Cannot read the image {source}: {error}. Replace it, shrink it or remove it.") from error


def _deep_range(paths: Sequence[Path]) -> list[float] | None:
    """The least and greatest value in the images of more than eight bits, which seldom use all of their type's."""

    def extremes(path: Path) -> list[float]:
        with _opened(path) as image:
            values = np.asarray(image, np.float32) if image.mode.startswith(DEEP) else np.zeros(0)
        values = values[np.isfinite(values)]
        return [float(values.min()), float(values.max())] if values.size else []

    found = [value for pair in _in_threads(extremes, paths) for value in pair]
    return [min(found), max(found)] if len(set(found)) > 1 else None


def _eight_bit(image: Image.Image, ends: Sequence[float] | None) -> Image.Image:
    if image.mode.startswith(DEEP):  # Pillow's own conversion clips these at 255.
        low, high = ends or (0, 1 if image.mode == "F" else 65_535)
        values = (np.asarray(image, dtype=np.float32) - low) * (255 / (high - low))
        return Image.fromarray(np.nan_to_num(values).round().clip(0, 255).astype(np.uint8))
    if image.has_transparency_data:
        return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image


def standardise(pixels: Array, inputs: Mapping[str, Any]) -> Tensor:
    """Bytes as the model's input, by the mean and spread in a run's `inputs`."""
    return (torch.tensor(pixels, dtype=torch.float32) - inputs["mean"]) / inputs["std"]


class _SmallCopies:
    def __init__(self, paths: Sequence[Path], inputs: Mapping[str, Any]) -> None:
        with tempfile.NamedTemporaryFile(prefix="automodel-images-", delete=False) as file:
            self.pixels: Path | Array = Path(file.name)
            self.inputs = inputs
            weakref.finalize(self, Path(file.name).unlink, missing_ok=True)
            self.digests = []
            for pixels in read_images(paths, inputs["shape"], inputs.get("range"), inputs.get("resample", "bilinear")):
                file.write(content := pixels.tobytes())
                self.digests.append(hashlib.blake2b(content, digest_size=8).digest())

    def __getstate__(self) -> dict[str, Any]:
        """joblib hands a memory map to a local process by its name, and a cluster's workers get its content."""
        pixels = np.memmap(self.pixels, np.uint8, "r") if isinstance(self.pixels, Path) else self.pixels
        return {"inputs": self.inputs, "pixels": pixels}

    def read(self, index: int) -> Tensor:
        size = int(np.prod(self.inputs["shape"]))
        if isinstance(self.pixels, Path):
            pixels = np.fromfile(self.pixels, np.uint8, count=size, offset=index * size)
        else:
            pixels = self.pixels[index * size : (index + 1) * size]
        return standardise(pixels.reshape(self.inputs["shape"]), self.inputs)


def load_images(
    path: str | None = None,
    test_path: str | None = None,
    test_share: float = 0.2,
    size: int = 32,
    seed: int = 0,
    labels: str | None = None,
    target: str | Sequence[str] | None = None,
    task: str | None = None,
    *,
    own_range: bool = True,
    resample: str | None = None,
) -> DataSplits:
    """Images in one folder for each class, or with their labels in a table. docs/reading.md explains the rest."""
    if path is None:
        raise InputError("Name the folder that holds a folder for each class, as in data.path=photos.")
    check_integer("data.size", size, 1)
    if size > MAX_SIDE:
        raise InputError(f"data.size={size} is over the limit of {MAX_SIDE}. Lower it.")
    root, test_root = Path(str(path)).expanduser(), None if test_path is None else Path(str(test_path)).expanduser()
    if labels is not None:
        found = from_table(root, test_root, str(labels), target, task)
    elif target is not None or task not in (None, "classification"):
        raise InputError("For images, data.target and data.task describe a table of labels. Give it as data.labels.")
    else:
        found = from_folders(root, test_root)
    files, targets, goal = found.files, found.targets, found.target
    train, val, test = (np.flatnonzero(np.array(found.parts) == part) for part in (TRAIN, VALIDATION, TEST))
    notes = [*found.notes]
    if not len(test) and len(val):
        val, test = test, val
    if not len(test):
        train, test = split_rows(len(files), test_share, seed, labels=goal.strata(targets))
    elif test_path is None:
        notes.append(f"The images come split, so data.test_share is not used: {len(test)} are tested on.")
    known, doubts = goal.known(targets), []
    for rows, source in ((val, "the validation set"), (test, str(test_path or path))):
        if not known[rows].all():
            doubts.append(unknown_labels([found.labels[row] for row in rows[~known[rows]]], len(rows), source))

    _check_room(len(files), size)
    inputs: dict[str, Any] = {"kind": "images", "shape": [3, size, size], "mean": MEAN, "std": STD}
    if resample is not None:
        inputs["resample"] = resample
    if own_range and (ends := _deep_range(files)):
        inputs["range"] = ends
        notes.append(f"In the images of more than eight bits, {ends[0]:g} is black and {ends[1]:g} is white.")
    copies = _SmallCopies(files, inputs)
    doubts += [*_duplicates(copies.digests, files, test), *goal.scarce(targets[train])]
    for doubt in doubts:
        log.warning("%s", doubt)
    kinds, names = (f" in {goal.description}", f": {listed(goal.names)}") if goal.names else ("", "")
    notes.insert(0, f"{len(files)} images{kinds}, each resized to {size} × {size}{names}.")

    def dataset(rows: Array) -> IndexedRows:
        rows = rows[known[rows]]
        return IndexedRows(copies.read, torch.tensor(rows), torch.tensor(targets[rows]), streamed=True)

    return DataSplits(
        dataset(train),
        dataset(test),
        len(goal.names) or 1,
        val=dataset(val) if len(val) else None,
        source=Source(root.name, inputs, list(goal.names), goal.title, notes, warnings=[*found.warnings, *doubts]),
        origin=pd.DataFrame({"path": [str(files[index]) for index in train.tolist()]}),
        unknown_label_share=float(np.mean(~known[test])),
        test_origin=pd.DataFrame({"path": [str(files[index]) for index in test[known[test]].tolist()]}),
        task=goal.task,
    )


def _check_room(count: int, size: int) -> None:
    """Refuse a size at which the small copies cannot be kept, or read back."""
    folder, memory = tempfile.gettempdir(), memory_limit()
    # Rows that are read at once are in single precision, and held four times over: singly, stacked, and twice before.
    needs = {
        f"room in {folder} (TMPDIR)": (3 * count, shutil.disk_usage(folder).free),
        "memory": (3 * 4 * 4 * min(count, READ_AT_ONCE), max(memory - LIBRARY_BYTES, memory / 4)),
    }
    for what, (per_pixel, room) in needs.items():
        if per_pixel * size**2 > room:
            raise InputError(
                f"At data.size={size}, the {count:,} images need {per_pixel * size**2 / 2**30:.1f} GB of {what}, and "
                f"there is {room / 2**30:.1f} GB. Lower data.size to {math.isqrt(int(room / per_pixel))} or less."
            )


def _duplicates(digests: Sequence[bytes], files: Sequence[Path], test: Array) -> Iterator[str]:
    first = {digest: place for place, digest in reversed(list(enumerate(digests)))}
    if pairs := [(first[digest], place) for place, digest in enumerate(digests) if first[digest] != place]:
        across = np.isin(pairs, test).sum(axis=1) == 1
        original, copy = pairs[across.argmax()]
        yield (
            f"Duplicate images: {len(pairs):,} are the same as another once resized, such as {files[copy]} and "
            f"{files[original]}. {across.sum():,} such pairs are split between training and test, where they flatter "
            "the test score. Remove the copies."
        )
