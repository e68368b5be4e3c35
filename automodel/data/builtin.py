"""Digits, MNIST and Fashion-MNIST, as standardised images.

Pixels are standardised by fixed constants, so that no statistic of a run's held-out rows reaches a model.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from platformdirs import user_cache_path
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch.utils.data import TensorDataset

from automodel.data.download import Resource, fetch
from automodel.data.splits import DataSplits, Source
from automodel.errors import check_choice, check_number

DIGITS = tuple("0123456789")
GARMENTS = ("T-shirt", "Trouser", "Pullover", "Dress", "Coat", "Sandal", "Shirt", "Sneaker", "Bag", "Ankle boot")


@dataclass(frozen=True)
class IdxSource:
    """A data set in MNIST's format: training images and labels, then test images and labels."""

    folder: str
    resources: tuple[Resource, ...]
    mirrors: tuple[str, ...]
    mean: float
    std: float


def _resources(*checksums: str) -> tuple[Resource, ...]:
    sizes = {
        "train-images-idx3-ubyte": 47_040_016,
        "train-labels-idx1-ubyte": 60_008,
        "t10k-images-idx3-ubyte": 7_840_016,
        "t10k-labels-idx1-ubyte": 10_008,
    }
    return tuple(Resource(name, size, md5) for (name, size), md5 in zip(sizes.items(), checksums, strict=True))


SOURCES = {
    "mnist": IdxSource(
        "MNIST",
        _resources(
            "6bbc9ace898e44ae57da46a324031adb",
            "a25bea736e30d166cdddb491f175f624",
            "2646ac647ad5339dbf082846283269ea",
            "27ae3e4e09519cfbb04c329615203637",
        ),
        (
            "https://ossci-datasets.s3.amazonaws.com/mnist",
            "https://storage.googleapis.com/cvdf-datasets/mnist",
            "http://yann.lecun.com/exdb/mnist",
        ),
        mean=0.1307,
        std=0.3081,
    ),
    "fashion": IdxSource(
        "FashionMNIST",
        _resources(
            "f4a8712d7a061bf5bd6d2ca38dc4d50a",
            "9018921c3c673c538a1fc5bad174d6f9",
            "8181f5470baa50b63fa0f6fddb340f0a",
            "15d484375f8d13e6eb1aabb0c3f46965",
        ),
        (
            "https://storage.googleapis.com/tensorflow/tf-keras-datasets",
            "https://raw.githubusercontent.com/zalandoresearch/fashion-mnist/master/data/fashion",
            "http://fashion-mnist.s3-website.eu-central-1.amazonaws.com",
        ),
        mean=0.2860,
        std=0.3530,
    ),
}


def digits() -> DataSplits:
    """scikit-learn's 1,797 digits of 8×8 pixels. The same quarter of them is always the test set."""
    images, labels = load_digits(return_X_y=True)
    pixels = torch.tensor((images / 16 - 0.3) / 0.38, dtype=torch.float32).view(-1, 1, 8, 8)
    everything = TensorDataset(pixels, torch.tensor(labels, dtype=torch.int64))
    train, test = train_test_split(np.arange(len(labels)), test_size=0.25, random_state=0, stratify=labels)
    source = _source("Digits", 8, 0.3, 0.38, brightest=16)
    return DataSplits(TensorDataset(*everything[train]), TensorDataset(*everything[test]), 10, source=source)


def idx_images(
    name: str, root: str | Path | None = None, mirrors: Sequence[str] | None = None, timeout: float = 20.0
) -> DataSplits:
    """MNIST or Fashion-MNIST, from torchvision's layout under `root`, from `root` itself, or by a download."""
    check_choice("data.name", name, SOURCES)
    check_number("data.timeout", timeout, positive=True)
    source = SOURCES[name]
    base = Path(root or os.environ.get("AUTOMODEL_DATA") or user_cache_path("automodel") / "data").expanduser()
    folders = [base / source.folder / "raw", base]
    mirrors = source.mirrors if mirrors is None else [mirrors] if isinstance(mirrors, str) else mirrors
    train_x, train_y, test_x, test_y = (_parse(fetch(item, folders, mirrors, timeout)) for item in source.resources)

    about = _source(source.folder, 28, source.mean, source.std, names=GARMENTS if name == "fashion" else DIGITS)

    def dataset(images: torch.Tensor, labels: torch.Tensor) -> TensorDataset:
        return TensorDataset(images.unsqueeze(1).float().div_(255).sub_(source.mean).div_(source.std), labels.long())

    return DataSplits(dataset(train_x, train_y), dataset(test_x, test_y), 10, source=about)


def _source(
    title: str, side: int, mean: float, std: float, brightest: int = 255, names: Sequence[str] = DIGITS
) -> Source:
    inputs = {"kind": "pixels", "shape": [1, side, side], "mean": 255 * mean, "std": 255 * std, "brightest": brightest}
    return Source(title, inputs, names)


def _parse(content: bytes) -> torch.Tensor:
    dimensions = content[3]
    shape = np.frombuffer(content, ">u4", count=dimensions, offset=4)
    return torch.tensor(np.frombuffer(content, np.uint8, offset=4 + 4 * dimensions).reshape(shape))
