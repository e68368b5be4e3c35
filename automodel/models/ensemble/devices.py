"""Where the ensemble computes, whatever the caller has asked of torch."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch


@contextmanager
def without_default_device() -> Iterator[None]:
    """New tensors start on the processor. Saying so slows every operation, so it is said only when needed."""
    with ExitStack() as stack:
        if not torch.empty(0).is_cpu:
            stack.enter_context(torch.device("cpu"))
        yield


def is_recording() -> bool:
    """Whether torch is recording a graph, as for an export, and so cannot look at values."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()
