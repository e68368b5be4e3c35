"""Finished folds on disk, one `.npz` file each, named by a hash of all that determines them."""

import hashlib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path

import numpy as np

from automodel.arrays import Array
from automodel.errors import InputError, check_version
from automodel.files import atomic_write
from automodel.imputation.predictive import Predictive
from automodel.imputation.splits import Split

CACHE_VERSION = 1
MODEL = "model/"


@dataclass(frozen=True)
class Fold:
    """One imputer's predictions for its held-out rows, and what it keeps of itself to predict others."""

    predictive: Predictive
    model: Mapping[str, Array] = field(default_factory=dict)
    seconds: float = 0.0


@dataclass(frozen=True)
class FoldCache:
    """`fingerprint` must cover the data, the imputer and its settings. The rows and the seed are added here."""

    directory: Path
    fingerprint: str
    family: type[Predictive]

    def __post_init__(self) -> None:
        try:
            self.directory.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the cache folder {self.directory}: {error}. Set cache_dir.") from error

    def load(self, split: Split) -> Fold | None:
        """The stored fold, or None if there is none or it is damaged."""
        path = self._path(split)
        if not path.exists():
            return None
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            version = int(arrays.pop("version"))
            if version > CACHE_VERSION:
                check_version(f"The cache entry {path}", version, CACHE_VERSION)
            if version != CACHE_VERSION or arrays.pop("key") != path.stem:
                raise ValueError("it was written for another fold")
            seconds = float(arrays.pop("seconds"))
            model = {name.removeprefix(MODEL): arrays.pop(name) for name in list(arrays) if name.startswith(MODEL)}
            return Fold(self.family(**arrays), model, seconds)
        except InputError:
            raise
        except Exception as error:  # A damaged archive can fail in zipfile, zlib or NumPy, each in several ways.
            warnings.warn(f"The cache entry {path} is damaged ({error}). Fitting that fold again.", stacklevel=2)
            return None

    def store(self, split: Split, fold: Fold) -> None:
        """Keep a fold. A failure to write is only a warning."""
        path = self._path(split)
        header = {"version": CACHE_VERSION, "key": path.stem, "seconds": fold.seconds}
        model = {f"{MODEL}{name}": array for name, array in fold.model.items()}
        try:
            with atomic_write(path) as file:
                np.savez(file, **header, **fold.predictive.arrays(), **model)  # type: ignore[arg-type]
        except OSError as error:
            warnings.warn(f"The run goes on, but this fold is not cached. {error}", stacklevel=2)

    def _path(self, split: Split) -> Path:
        return self.directory / f"{fold_key(self.fingerprint, split)}.npz"


def fold_key(fingerprint: str, split: Split) -> str:
    """A hash of a split's rows and seed, and of whatever a subclass adds to them.

    It does not depend on the format's version, so that each release finds what another has written.
    """
    digest = split_digest(fingerprint, split)
    for added in fields(split)[len(fields(Split)) :]:
        digest.update(repr(getattr(split, added.name)).encode())
    return digest.hexdigest()[:40]


def split_digest(fingerprint: str, split: Split) -> "hashlib._Hash":
    """The start of `fold_key`: a split's rows and seed."""
    digest = hashlib.sha256(f"{fingerprint}/{split.seed}".encode())
    for rows in (split.current, split.future, split.held_out):
        digest.update(f"/{len(rows)}/".encode() + rows.astype("<i8").tobytes())
    return digest
