"""Features on disk, each row under a hash of its content, so that nothing is encoded twice."""

import hashlib
import logging
import sqlite3
from collections.abc import Iterable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from automodel.arrays import Array
from automodel.models.hashing import hash_tensor

log = logging.getLogger(__name__)

CACHE_VERSION = 1


class FeatureCache:
    """One SQLite file for each encoder. A batch is stored whole or not at all, and runs may share the file.

    A cache only saves time, so one that cannot be used is left aside with a warning. Without a folder it holds nothing.
    """

    def __init__(self, folder: Path | None, encoder_key: bytes) -> None:
        self.path = None if folder is None else folder / f"features-{CACHE_VERSION}-{encoder_key.hex()}.sqlite"

    def read(self, keys: Iterable[bytes]) -> dict[bytes, Array]:
        """The features of those rows that are there."""
        found = self._for_each("SELECT key, features FROM rows WHERE key = ?", ((key,) for key in keys))
        return {key: np.frombuffer(content, "<f4") for key, content in found}

    def write(self, features: Mapping[bytes, Array]) -> None:
        """Add rows."""
        rows = ((key, row.astype("<f4").tobytes()) for key, row in features.items())
        self._for_each("INSERT OR REPLACE INTO rows VALUES (?, ?)", rows)

    def _for_each(self, statement: str, arguments: Iterable[tuple[bytes, ...]]) -> list[Any]:
        if self.path is None:
            return []
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with closing(sqlite3.connect(self.path, timeout=60)) as database, database:
                database.execute("CREATE TABLE IF NOT EXISTS rows (key BLOB PRIMARY KEY, features BLOB)")
                return [row for values in arguments for row in database.execute(statement, values)]
        except (sqlite3.Error, OSError) as error:
            log.warning("Going on without the cache %s: %s. Delete it, or check its folder.", self.path, error)
            self.path = None
            return []


def content_key(*parts: Any) -> bytes:
    """A hash of tensors and plain values."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, Tensor):
            hash_tensor(digest, part)
        else:
            digest.update(ascii(part).encode())
    return digest.digest()[:16]
