"""Keeping the ensemble in single precision, whatever the caller has asked of torch."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

DEVICE_TYPES = ("cpu", "cuda", "mps", "xpu")


@contextmanager
def without_autocast() -> Iterator[None]:
    """Half precision would lose the kernel's distances to rounding, and NumPy cannot hold bfloat16."""
    with ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, DEVICE_TYPES):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield
