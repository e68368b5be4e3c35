"""The photos and texts, and their features, which are encoded once and kept in the user's cache folder."""

import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from platformdirs import user_cache_path

from automodel.arrays import Array
from automodel.models.encoders.base import Encoder
from automodel.models.encoders.features import Encoding
from automodel.models.encoders.loading import load_encoder

DATA = Path(os.environ.get("AUTOMODEL_DATA", "."))
TEXTS = ("trec", "noisyag", "yoruba", "banking77")
SETS = ("cifar10n", *TEXTS)
PHOTO_ROWS, TEXT_ROWS = 2000, 2500
POOL, MOST_TESTED = 6000, 3000  # rows of a set that are ever encoded
CACHED = Encoding(user_cache_path("automodel") / "encoder_bench", visible=True)


@dataclass(frozen=True)
class Rows:
    """`inputs` are pixels or strings, `given` the labels to learn from, and `true` those to score on."""

    inputs: Array
    embedding: Array
    given: Array
    true: Array

    def __getitem__(self, rows: Any) -> "Rows":
        return Rows(*(values[rows] for values in vars(self).values()))

    @property
    def texts(self) -> list[str] | None:
        return self.inputs.tolist() if self.inputs.ndim == 1 else None


@cache
def encoder_for(name: str) -> Encoder:
    return load_encoder("minilm" if name in TEXTS else "dinov2-small")


def encode(name: str, inputs: Array, encoding: Encoding = CACHED) -> Array:
    if name in TEXTS:
        return encoding.texts(encoder_for(name), inputs.tolist())
    return encoding.images(encoder_for(name), [torch.from_numpy(inputs).permute(0, 3, 1, 2) / 255], len(inputs))


@cache
def read(name: str, part: str) -> Rows:
    """The "train", "val" or "test" rows of a set. "cifar10n/y_worst" has other labels for the same photos."""
    name, _, labels = name.partition("/")
    if name in TEXTS:
        table = pd.read_csv(DATA / "text" / f"{name}.csv.gz", keep_default_na=False)
        inputs = table["text"].to_numpy(object)
    else:
        table = np.load(DATA / "photos" / f"{name}.npz")
        inputs = table["x"]
    classes, true = np.unique(np.asarray(table["true_y"]), return_inverse=True)
    given = np.searchsorted(classes, np.asarray(table[labels or "y"]))
    rows = np.random.default_rng(0).permutation(np.flatnonzero(table["split"] == part))
    rows = rows[: MOST_TESTED if part == "test" else POOL]
    return Rows(inputs[rows], encode(name, inputs[rows]), given[rows], true[rows])


def draw(name: str, seed: int) -> tuple[Rows, Rows]:
    """Training rows drawn at random, and validation rows, on which the defaults were chosen."""
    pool = read(name, "train")
    order = np.random.default_rng(seed).permutation(len(pool.true))
    train, rest = np.split(order, [TEXT_ROWS if name in TEXTS else PHOTO_ROWS])
    return pool[train], pool[rest] if len(rest) else read(name, "val")
