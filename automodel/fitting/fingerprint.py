"""Hashes of the data and of what a model computes, for the imputation cache."""

import hashlib
import inspect
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn

from automodel.errors import InputError
from automodel.fitting.fields import call_model
from automodel.fitting.imputer import NetworkImputer, fresh_model
from automodel.fitting.randomness import forked_randomness
from automodel.fitting.regularizers.augmentation import Transform, try_transform
from automodel.fitting.rows import model_inputs
from automodel.fitting.traces import preserved_state
from automodel.models.hashing import hash_tensor

# Raise this when a change to the training loop or a regulariser changes its results, so that no fold outlives it.
REVISION = 2


@dataclass(frozen=True)
class Fingerprint:
    """All that decides a fold, but for what its `Trial` holds."""

    rows: str
    model: str
    task: str
    keeps_weights: bool
    workers: int  # They change the draws of a dataset's random augmentation.
    device: str
    transform: str | None
    regularizers: str
    revision: int = REVISION

    @classmethod
    def of(
        cls, imputer: NetworkImputer, workers: int, transform: Transform | None, regularizers: Iterable[Any]
    ) -> Self:
        """It tries the model and the transform on a few rows."""
        rows, model, device = imputer.rows, fresh_model(imputer.model_fn), imputer.placement.device
        outputs = probe(model, lambda: model_inputs(rows.first_inputs(), model))
        own = [type(item) for item in regularizers if not type(item).__module__.startswith("automodel.")]
        return cls(
            rows.fingerprint,
            model_fingerprint(model, outputs),
            imputer.task,
            imputer.keep_weights,
            workers if rows.inputs is None else 0,
            device.type,
            None if transform is None else batches_fingerprint(try_transform(transform, rows.first_inputs(), device)),
            "".join(map(_source, own)),
        )


@torch.no_grad()
def probe(model: nn.Module, read_inputs: Callable[[], Any]) -> list[Tensor]:
    """The outputs on a few rows in evaluation and in training mode, which also gives lazy layers their shapes."""
    with forked_randomness(0, next(model.parameters()).device):
        inputs = read_inputs()
        try:
            outputs = [call_model(model.eval(), inputs)]
            with preserved_state(model):
                outputs.append(call_model(model.train(), inputs))
        except (RuntimeError, TypeError, LookupError, AttributeError) as error:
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
            digest.update(_source(kind).encode())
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


def _source(kind: type) -> str:
    with suppress(OSError, TypeError):  # A class from an interactive prompt has none.
        return inspect.getsource(kind)
    return ""


def _is_plain(value: object) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, bool | int | float | str)
