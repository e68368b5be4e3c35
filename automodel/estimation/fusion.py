"""Running an elementwise kernel without large temporaries: fused by `torch.compile`, or else block by block."""

import logging
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

log = logging.getLogger(__name__)

BLOCK_SIZE = 1 << 17  # Temporaries of this size stay in the processor's cache.
SMALLEST_FUSED = 1 << 10
# Compiling repays its time from this many penalised weights times steps, where a step that updates λ counts as
# UPDATE_COST more. A count, not a clock: the paths round differently, and a resumed run must repeat an unbroken one.
WORTH_COMPILING, UPDATE_COST = 1.5e10, 8

Kernel = Callable[..., Any]
Types = tuple[torch.dtype, ...]


def worth_compiling(weights: int, steps: int, every: int) -> bool:
    """Whether a run is long enough to repay `torch.compile`."""
    return weights * steps * (1 + UPDATE_COST / every) >= WORTH_COMPILING


def run(kernel: Kernel, fused: bool, setting: Any, scalars: Sequence[Any], tensors: Sequence[Tensor]) -> Any:
    """`kernel(setting, scalars, *tensors)`, for tensors of one shape. It works in place, or returns sums."""
    first = tensors[0]
    if fused and first.numel() >= SMALLEST_FUSED and (flat := _flattened(tensors)) is not None:
        # A Python number would be compiled in, and the kernel compiled anew for each value.
        dtype = torch.promote_types(first.dtype, torch.float32)
        boxed = [item.data if isinstance(item, Tensor) else first.new_full((), item, dtype=dtype) for item in scalars]
        dtypes = (tuple(item.dtype for item in items) for items in (boxed, tensors))
        if (compiled := _compiled(kernel, setting, first.device, *dtypes)) is not None:
            return compiled(setting, boxed, *flat)
    if first.numel() <= BLOCK_SIZE or not first.is_cpu:  # Off the CPU, fewer and larger kernels are faster.
        return kernel(setting, scalars, *tensors)
    rows = max(1, BLOCK_SIZE * len(first) // first.numel())
    sums = [kernel(setting, scalars, *block) for block in zip(*(item.split(rows) for item in tensors), strict=True)]
    return None if sums[0] is None else torch.stack(sums).sum(dim=0)


def _flattened(tensors: Sequence[Tensor]) -> list[Tensor] | None:
    """One-dimensional aliases, so that one compiled kernel serves every shape. None if the layouts differ."""
    for layout in (torch.contiguous_format, torch.channels_last):
        if all(tensor.is_contiguous(memory_format=layout) for tensor in tensors):
            return [tensor.as_strided((tensor.numel(),), (1,)).data for tensor in tensors]
    return None


@cache
def _compiled(kernel: Kernel, setting: Any, device: torch.device, scalar_types: Types, types: Types) -> Kernel | None:
    """Tried on made-up tensors, so that a failure harms nothing and the code does not depend on the first caller."""
    scalars = [torch.zeros((), dtype=dtype, device=device) for dtype in scalar_types]
    tensors = [torch.zeros(1 << 18, dtype=dtype, device=device) for dtype in types]
    torch_log = logging.getLogger("torch")
    level = torch_log.level
    try:
        torch_log.setLevel(logging.CRITICAL)
        with warnings.catch_warnings(action="ignore"):
            compiled = torch.compile(kernel, dynamic=True)
            compiled(setting, scalars, *tensors)
    except Exception as error:  # No compiler, no Triton, an unwritable cache: each has an error of its own.
        log.debug("The λ step runs without torch.compile: %s", error)
        return None
    finally:
        torch_log.setLevel(level)
    return compiled
