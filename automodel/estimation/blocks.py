"""Cutting large tensors into pieces whose temporaries stay in the processor's cache."""

from collections.abc import Iterable

from torch import Tensor

BLOCK_SIZE = 1 << 17


def blocks(*tensors: Tensor) -> Iterable[tuple[Tensor, ...]]:
    """Matching views of tensors that have one shape. Off the CPU, fewer and larger kernels are faster."""
    first = tensors[0]
    if first.numel() <= BLOCK_SIZE or not first.is_cpu:
        return [tensors]
    rows = max(1, BLOCK_SIZE * len(first) // first.numel())
    return zip(*(tensor.split(rows) for tensor in tensors), strict=True)
