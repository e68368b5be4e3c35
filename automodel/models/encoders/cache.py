"""Features on disk, each row under a hash of its content, so that nothing is encoded twice."""

import logging
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from automodel.arrays import Array

log = logging.getLogger(__name__)

CACHE_VERSION = 1


class FeatureCache:
    """One SQLite file for each encoder. A batch is stored whole or not at all, and runs may share the file.

    A cache only saves time, so one that cannot be used is left aside with a warning. Without a folder it holds nothing.
    """

    def __init__(self, folder: Path | None, encoder_hash: str) -> None:
        self.path = None if folder is None else folder / f"features-{CACHE_VERSION}-{encoder_hash}.sqlite"

    def read(self, keys: Sequence[bytes]) -> dict[bytes, Array]:
        """The features of those rows that are there."""
        found = {}
        with self._opened() as database:
            for key in keys:
                for (content,) in database.execute("SELECT features FROM rows WHERE key = ?", (key,)):
                    found[key] = np.frombuffer(content, "<f4")
        return found

    def write(self, features: Mapping[bytes, Array]) -> None:
        """Add rows."""
        with self._opened() as database:
            rows = ((key, row.astype("<f4").tobytes()) for key, row in features.items())
            database.executemany("INSERT OR REPLACE INTO rows VALUES (?, ?)", rows)

    @contextmanager
    def _opened(self) -> Iterator[sqlite3.Connection]:
        database = None
        try:
            database = self._connect()
            with closing(database), database:
                yield database
        except (sqlite3.Error, OSError) as error:
            log.warning("Going on without the cache %s: %s. Delete it, or check its folder.", self.path, error)
            self.path = None
            if database is None:
                with self._opened() as empty:
                    yield empty

    def _connect(self) -> sqlite3.Connection:
        if self.path is not None:
            self.path.parent.mkdir(parents=True, exist_ok=True)
        database = sqlite3.connect(self.path or ":memory:", timeout=60)
        database.execute("CREATE TABLE IF NOT EXISTS rows (key BLOB PRIMARY KEY, features BLOB)")
        return database
