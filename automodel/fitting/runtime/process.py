"""Process-wide settings that speed up training on a CPU, for our commands and workers but not a user's process."""

import ctypes
import platform

import torch

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
LARGEST_MMAP_THRESHOLD = 32 << 20


def tune_process() -> None:
    """Speed up training on the CPU. It changes the whole process, so only commands and workers call it."""
    # Weights that a penalty drives toward zero end as denormal numbers, which are very slow on many processors.
    torch.set_flush_denormal(True)
    keep_freed_memory()


def keep_freed_memory() -> None:
    """Let glibc keep freed memory for the next step. Elsewhere it does nothing."""
    if platform.libc_ver()[0] == "glibc":
        # By default each step's activations go back to the system, and the next step pays to fault them in again.
        libc = ctypes.CDLL(None)
        libc.mallopt(M_MMAP_THRESHOLD, LARGEST_MMAP_THRESHOLD)
        libc.mallopt(M_TRIM_THRESHOLD, 8 * LARGEST_MMAP_THRESHOLD)
