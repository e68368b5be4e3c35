"""Hashing tensors, for the keys of caches."""

import hashlib

import torch
from torch import Tensor


def hash_tensor(digest: "hashlib.blake2b | hashlib._Hash", tensor: Tensor) -> None:
    """Add a tensor's type, shape and values to a digest. Stored caches depend on every byte of this."""
    digest.update(f"{tensor.dtype}{tuple(tensor.shape)}".encode())
    flat = tensor.detach().cpu().reshape(-1)
    digest.update(flat.clone(memory_format=torch.contiguous_format).view(torch.uint8).numpy().data)
