"""Writing files so that a crash leaves the old content or the new, and reading them back by their version."""

import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import yaml

from automodel.errors import InputError, check_version


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    path.parent.mkdir(parents=True, exist_ok=True)
    # Beside the target, because a rename is atomic only within one file system.
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_versioned(path: Path, parse: Callable[[str], Any], version: int) -> dict[str, Any]:
    try:
        content = parse(path.read_bytes().decode("utf-8-sig"))
    except (ValueError, yaml.YAMLError):
        content = None
    if not isinstance(content, dict) or "version" not in content:
        raise InputError(f"{path} is damaged, or is not from this program. Restore it, or use another folder.")
    check_version(str(path), content["version"], version)
    return content
