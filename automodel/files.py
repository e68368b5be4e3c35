"""Writing files so that a crash leaves the old content or the new, and reading them back by their version."""

import errno
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import yaml

from automodel.errors import InputError, StorageError, check_version

WRITE_FAILURES = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS}


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Give a full or read-only disk an error that names the place and the remedy."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        # torch.save answers a full disk with a RuntimeError of its own.
        cause = error if isinstance(error, OSError) else error.__context__
        if not isinstance(cause, OSError) or cause.errno not in WRITE_FAILURES:
            raise
        raise StorageError(
            f"Cannot write {path}: {cause.strerror}. What was stored before is whole. Make room, or use another folder."
        ) from error


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is whole. After a failure, `path` is as it was."""
    # Beside the target, because a rename is atomic only within one file system.
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with writing_to(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def read_versioned(path: Path, parse: Callable[[str], Any], version: int) -> dict[str, Any]:
    """The mapping in a JSON or YAML file, once it is clear that its format is no newer than `version`."""
    try:
        content = parse(path.read_bytes().decode("utf-8-sig"))
    except (ValueError, yaml.YAMLError):
        content = None
    if not isinstance(content, dict) or "version" not in content:
        raise InputError(f"{path} is damaged, or is not from this program. Restore it, or use another folder.")
    check_version(str(path), content["version"], version)
    return content
