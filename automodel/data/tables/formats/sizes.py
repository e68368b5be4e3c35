"""Refusing a table that is too large, before it is in memory."""

import os
import sys
from pathlib import Path

from automodel.errors import InputError

MAX_BYTES = 1 << 30  # unpacked
# About what Python needs for a cell and for a row of text, beyond their characters.
CELL_BYTES, ROW_BYTES = 60, 150


def check_size(source: str, size: int, cells: int = 0, rows: int = 0) -> None:
    """Refuse a table of at least `size` bytes, `cells` and `rows`, if it is over the limit or cannot fit in memory."""
    if size > MAX_BYTES:
        raise InputError(f"{source} is over the limit of 1 GB, unpacked. Use a sample of its rows.")
    needed = 4 * size + CELL_BYTES * cells + ROW_BYTES * rows
    if needed > 1 << 20 and needed > (limit := memory_limit()):
        raise InputError(
            f"{source} is too large: unpacked and read, it would be over this process's limit of "
            f"{limit / 2**30:.1f} GB of memory. Use a sample of its rows."
        )


def memory_limit() -> float:
    """The least of the machine's memory, the container's, and what `ulimit` allows, in bytes."""
    if sys.platform == "win32":
        return float("inf")
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    if (container := Path("/sys/fs/cgroup/memory.max")).is_file() and (text := container.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limit for limit in limits if limit > 0)
