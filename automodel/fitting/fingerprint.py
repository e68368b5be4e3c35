"""A hash of what a model computes, for the imputation cache."""

import hashlib
import inspect
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn

from automodel.errors import InputError
from automodel.fitting.randomness import forked_randomness
from automodel.fitting.traces import preserved_state


@torch.no_grad()
def probe(model: nn.Module, read_inputs: Callable[[], Any]) -> list[Tensor]:
    """The outputs on a few rows in evaluation and in training mode, which also gives lazy layers their shapes."""
    with forked_randomness(0, next(model.parameters()).device):
        inputs = read_inputs()
        try:
            outputs = [model.eval()(inputs)]
            with preserved_state(model):
                outputs.append(model.train()(inputs))
        except (RuntimeError, TypeError, IndexError) as error:
            raise InputError(f"The model from model_fn fails on the first rows: {error}. Match it to x.") from error
    if not isinstance(outputs[0], Tensor):
        raise InputError(f"The model must return a tensor, not a {type(outputs[0]).__name__}. Wrap it so that it does.")
    return outputs


def model_fingerprint(model: nn.Module, outputs: list[Tensor]) -> str:
    """Covers the layers, their settings and code, the initial weights, what is frozen, and `probe`'s outputs.

    The outputs catch what the rest cannot see, such as a global that `forward` reads.
    """
    digest, bookkeeping = hashlib.blake2b(digest_size=20), vars(nn.Module())
    for name, module in model.named_modules():
        plain = {key: value for key, value in vars(module).items() if _is_plain(value) and key not in bookkeeping}
        description = f"{name} {type(module).__qualname__} {module.extra_repr()} {sorted(plain.items())}"
        digest.update(re.sub(r" at 0x[0-9a-f]+", "", description).encode())
    for kind in dict.fromkeys(map(type, model.modules())):
        if not kind.__module__.startswith("torch."):
            with suppress(OSError, TypeError):  # A class from an interactive prompt has no source.
                digest.update(inspect.getsource(kind).encode())
    for name, tensor in [*model.named_parameters(), *model.named_buffers()]:
        digest.update(f"{name} {tensor.requires_grad}".encode())
        hash_tensor(digest, tensor.to_dense())
    for output in outputs:
        # Rounded, since the last bits vary with the number of threads.
        hash_tensor(digest, output.to(torch.bfloat16))
    return digest.hexdigest()


def batches_fingerprint(batches: list[Any]) -> str:
    """Covers every tensor in the batches, rounded."""
    digest = hashlib.blake2b(digest_size=20)
    apply_to_collection(batches, Tensor, lambda tensor: hash_tensor(digest, tensor.to(torch.bfloat16)))
    return digest.hexdigest()


def hash_tensor(digest: "hashlib.blake2b", tensor: Tensor) -> None:
    """Add a tensor's type, shape and values to a digest."""
    digest.update(f"{tensor.dtype}{tuple(tensor.shape)}".encode())
    flat = tensor.detach().cpu().reshape(-1)
    digest.update(flat.clone(memory_format=torch.contiguous_format).view(torch.uint8).numpy().data)


def _is_plain(value: object) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, bool | int | float | str)
