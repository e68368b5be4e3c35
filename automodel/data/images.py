"""Folders of images. Each is decoded once, into a temporary file of small copies, and streamed from there."""

import logging
import tempfile
import warnings
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from PIL import Image, ImageOps
from torch import Tensor

from automodel.arrays import Array
from automodel.data.labels import MAX_CLASSES
from automodel.data.splits import DataSplits, IndexedRows, Source, split_rows
from automodel.data.text import key, listed, natural_order, tidy
from automodel.errors import InputError, check_integer

log = logging.getLogger(__name__)

SUFFIXES = {".png", ".jpg", ".jpeg", ".jfif", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".ppm", ".pgm"}
FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM")  # Some others, such as EPS, are run to be read.
CLUTTER = {"thumbs.db", "desktop.ini", "__macosx", "@eadir"}
MAX_PIXELS, MAX_SIDE = 150_000_000, 1024
MEAN, STD = 115.0, 57.0  # about ImageNet's


def find_images(folder: Path) -> list[Path]:
    """All the way down, in a fixed order. Hidden files are passed over quietly, and other files with a word."""
    if folder.is_file():
        return [folder]
    files = [
        path
        for path in folder.rglob("*")
        if not any(map(_is_hidden, path.relative_to(folder).parts)) and not path.is_dir()
    ]
    if others := [str(path) for path in files if path.suffix.lower() not in SUFFIXES]:
        log.warning("These are not image files that can be read, and are passed over: %s.", listed(others, 5))
    return sorted(
        (path for path in files if path.suffix.lower() in SUFFIXES), key=lambda path: natural_order(str(path))
    )


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name.lower() in CLUTTER


def read_image(path: Path, shape: Sequence[int]) -> Array:
    """Bytes of `shape`, which is (channels, height, width). The whole picture is kept, and stretched to fit."""
    channels, height, width = shape
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=FORMATS) as opened:
            if opened.width * opened.height > MAX_PIXELS:
                raise ValueError(f"it has more than {MAX_PIXELS:,} pixels")
            opened.draft(None, (4 * width, 4 * height))
            image = _eight_bit(ImageOps.exif_transpose(opened))
        small = image.convert("RGB" if channels == 3 else "L").resize((width, height), Image.Resampling.BILINEAR)
    except Exception as error:  # Pillow's decoders each fail in ways of their own.
        raise InputError(f"Cannot read the image {path}: {error}. Replace it, shrink it or remove it.") from error
    return np.atleast_3d(np.asarray(small)).transpose(2, 0, 1)


def _eight_bit(image: Image.Image) -> Image.Image:
    if image.mode.startswith(("I", "F")):  # Pillow's own conversion clips these at 255.
        values = np.asarray(image, dtype=np.float32) * (255 if image.mode == "F" else 1 / 257)
        return Image.fromarray(values.round().clip(0, 255).astype(np.uint8))
    if image.has_transparency_data:
        return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image


def standardise(pixels: Array, inputs: Mapping[str, Any]) -> Tensor:
    return (torch.tensor(pixels, dtype=torch.float32) - inputs["mean"]) / inputs["std"]


class _SmallCopies:
    def __init__(self, paths: Sequence[Path], inputs: Mapping[str, Any]) -> None:
        with tempfile.NamedTemporaryFile(prefix="automodel-images-", delete=False) as file:
            self.pixels: Path | Array = Path(file.name)
            self.inputs = inputs
            weakref.finalize(self, Path(file.name).unlink, missing_ok=True)
            for path in paths:
                file.write(read_image(path, inputs["shape"]).tobytes())

    def __getstate__(self) -> dict[str, Any]:
        """joblib hands a memory map to a local process by its name, and a cluster's workers get its content."""
        pixels = np.memmap(self.pixels, np.uint8, "r") if isinstance(self.pixels, Path) else self.pixels
        return {**vars(self), "pixels": pixels}

    def read(self, index: int) -> Tensor:
        size = int(np.prod(self.inputs["shape"]))
        if isinstance(self.pixels, Path):
            pixels = np.fromfile(self.pixels, np.uint8, count=size, offset=index * size)
        else:
            pixels = self.pixels[index * size : (index + 1) * size]
        return standardise(pixels.reshape(self.inputs["shape"]), self.inputs)


def load_images(
    path: str | None = None, test_path: str | None = None, test_share: float = 0.2, size: int = 32, seed: int = 0
) -> DataSplits:
    """One folder for each class, in `path` and likewise in `test_path`."""
    if path is None:
        raise InputError("Name the folder that holds a folder for each class, as in data.path=photos.")
    check_integer("data.size", size, 1)
    if size > MAX_SIDE:
        raise InputError(f"data.size={size} is over the limit of {MAX_SIDE}. Lower it.")
    found = [_labelled_files(Path(str(root)).expanduser()) for root in (path, test_path) if root is not None]
    files, names = zip(*(pair for part in found for pair in part), strict=True)
    spelt = {key(name): name for name in reversed(names)}
    order = sorted(spelt, key=natural_order)
    if not 2 <= len(order) <= MAX_CLASSES:
        raise InputError(f"{path} has {len(order)} folders with images. It needs from 2 to {MAX_CLASSES}, one a class.")
    labels = pd.Index(order).get_indexer(list(map(key, names)))
    train, test = np.split(np.arange(len(files)), [len(found[0])])
    if test_path is None:
        train, test = split_rows(len(files), test_share, seed, labels=labels)

    inputs = {"kind": "images", "shape": [3, size, size], "mean": MEAN, "std": STD}
    copies, classes = _SmallCopies(files, inputs), [spelt[word] for word in order]
    notes = [f"{len(files)} images in {len(classes)} classes, each resized to {size} × {size}: {listed(classes)}."]
    return DataSplits(
        IndexedRows(copies.read, torch.tensor(train), torch.tensor(labels[train]), streamed=True),
        IndexedRows(copies.read, torch.tensor(test), torch.tensor(labels[test]), streamed=True),
        len(classes),
        source=Source(Path(str(path)).name, inputs, classes, "class", notes),
        origin=pd.DataFrame({"path": [str(files[index]) for index in train]}),
    )


def _labelled_files(root: Path) -> list[tuple[Path, str]]:
    if not root.is_dir():
        raise InputError(f"There is no folder {root}. Give the folder that holds a folder for each class.")
    entries = sorted(
        (entry for entry in root.iterdir() if not _is_hidden(entry.name)), key=lambda entry: key(entry.name)
    )
    folders = {entry: find_images(entry) for entry in entries if entry.is_dir()}
    if {"train", "test"} <= (names := {key(folder.name) for folder in folders}) or {"train", "val"} <= names:
        raise InputError(
            f"{root} is already split. Give its training folder as data.path, and the other as data.test_path."
        )
    if unused := [str(entry) for entry in entries if not folders.get(entry)]:
        log.warning("These are not folders with images, and are passed over: %s.", listed(unused, 5))
    if not any(folders.values()):
        raise InputError(f"{root} has no folders with images. Put each class's images in a folder of its own.")
    return [(file, tidy(folder.name)) for folder, files in folders.items() for file in files]
