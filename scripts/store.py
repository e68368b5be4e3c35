"""Finished measurements on disk, so that a study can be stopped and resumed."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock

from automodel.files import atomic_write

ROOT = Path(__file__).resolve().parent.parent
RESULTS = ROOT / "scripts" / "results"
DOCS = ROOT / "docs"


@dataclass(frozen=True)
class Store:
    """One JSON object, with a line for each measurement. Delete a line, or the file, to measure again."""

    path: Path

    def read(self) -> dict[str, Any]:
        return json.loads(self.path.read_text(encoding="utf-8")) if self.path.exists() else {}

    def get(self, key: str, measure: Callable[[], Any]) -> Any:
        if key not in self.read():
            value = json.loads(json.dumps(measure()), parse_float=lambda text: float(f"{float(text):.6g}"))
            self.change(lambda stored: {**stored, key: value})
            print(self.path.stem, key, json.dumps(value)[:160], flush=True)
        return self.read()[key]

    def change(self, edit: Callable[[dict[str, Any]], dict[str, Any]]) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(self.path.with_suffix(".lock")):
            lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in sorted(edit(self.read()).items())]
            with atomic_write(self.path) as file:
                file.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())


def timing_lock() -> FileLock:
    """Held by whatever is being timed, so that no two timed runs share the machine."""
    RESULTS.mkdir(exist_ok=True)
    return FileLock(RESULTS / "timing.lock")
