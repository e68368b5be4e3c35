"""Where the ensemble computes, whatever the caller has asked of torch."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

from automodel.errors import InputError


def find_device(name: str | torch.device) -> torch.device:
    """The device that a user named. "auto" is a CUDA GPU if there is one, and else the processor."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(0, device=name).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        reason = str(error).partition("\n")[0].partition(". ")[0]
        raise InputError(
            f"device={name!r} cannot be used ({reason}). Give cpu, auto, or a GPU such as cuda."
        ) from error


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
