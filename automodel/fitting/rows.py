"""A user's map-style dataset: checked once, hashed, and held as tensors where that changes nothing."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor
from torch.utils.data import IterableDataset, TensorDataset, default_collate

from automodel.arrays import Array
from automodel.errors import NO_MASKS, InputError
from automodel.fitting.randomness import forked_randomness, random_state_digest
from automodel.imputation.weights import drawn_rows
from automodel.models.hashing import hash_tensor

CHUNK, PROBE_ROWS = 256, 4
MAX_HELD_BYTES = 2 << 30
DEVICE_SHARE = 0.25  # of the free memory; the rest is left to the model


@dataclass(frozen=True)
class Rows:
    """`inputs` is None where rows are read on demand: if they are large, not tensors, or randomly augmented."""

    dataset: Any
    inputs: Tensor | None
    targets: Tensor
    fingerprint: str
    weights: Array | None = None

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, index: int) -> tuple[Any, Tensor]:
        return (self.dataset[index][0] if self.inputs is None else self.inputs[index]), self.targets[index]

    def __getitems__(self, indices: Sequence[int]) -> list[Any]:
        """A whole batch, as `DataLoader` asks for it."""
        rows = moved(torch.as_tensor(indices), self.targets.device)
        if self.inputs is None:
            return [default_collate([self.dataset[int(index)][0] for index in indices]), self.targets[rows]]
        return [self.inputs.index_select(0, rows), self.targets.index_select(0, rows)]

    def weighted(self, weights: Array | None) -> Self:
        """With a weight for each row, or as they are."""
        if weights is None:
            return self
        digest = hashlib.sha256(weights.tobytes()).hexdigest()
        return replace(self, weights=weights, fingerprint=self.fingerprint + digest)

    def counted(self, places: Array) -> Array:
        """Those of these rows that have some weight."""
        return places if self.weights is None else places[self.weights[places] > 0]

    def epoch(self, places: Array, rng: np.random.Generator) -> Array:
        """One shuffled pass over these rows."""
        return rng.permutation(places if self.weights is None else places[drawn_rows(self.weights[places], rng)])

    def first_inputs(self) -> Any:
        """A batch of a few rows, which is the same each time."""
        with forked_randomness(0):
            return self.__getitems__(range(min(PROBE_ROWS, len(self))))[0]

    def __reduce__(self) -> tuple[Any, ...]:
        """As arrays, which joblib shares between its processes, and which name no GPU of this machine."""
        tensors = _portable(self.inputs), _portable(self.targets)
        return _unpickled_rows, (self.dataset, *tensors, self.fingerprint, self.weights)

    def on(self, device: torch.device) -> Self:
        """On the GPU if it fits there. Otherwise it stays, and each batch is moved."""
        if device.type == "mps":  # It has no double precision.
            return replace(self, inputs=_single(self.inputs), targets=_single(self.targets))
        if self.inputs is None or device.type != "cuda":
            return self
        if self.inputs.device != device and self.inputs.nbytes > DEVICE_SHARE * torch.cuda.mem_get_info(device)[0]:
            return self
        return replace(self, inputs=self.inputs.to(device), targets=self.targets.to(device))


def moved(tensor: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Without waiting where that is safe, which is only toward CUDA: elsewhere the copy may be read unfinished."""
    return tensor.to(device, dtype, non_blocking=device.type == "cuda")


def on_device(inputs: Any, device: torch.device) -> Any:
    """A tensor, or a container with its tensors moved."""
    return apply_to_collection(inputs, Tensor, moved, device, allow_frozen=True)


def _single(tensor: Any) -> Any:
    return tensor.float() if tensor is not None and tensor.dtype == torch.float64 else tensor


def _portable(tensor: Tensor | None) -> Any:
    if tensor is None:
        return None
    return tensor.detach().cpu() if tensor.dtype == torch.bfloat16 else tensor.numpy(force=True)


def _unpickled_rows(dataset: Any, inputs: Any, targets: Any, *rest: Any) -> Rows:
    return Rows(dataset, None if inputs is None else torch.as_tensor(inputs), torch.as_tensor(targets), *rest)


def model_inputs(inputs: Any, model: torch.nn.Module) -> Any:
    """On the model's device and in its precision. NumPy data is often double."""
    weight = next(model.parameters())
    if isinstance(inputs, Tensor):
        return moved(inputs, weight.device, weight.dtype if inputs.is_floating_point() else None)
    return apply_to_collection(inputs, Tensor, model_inputs, model, allow_frozen=True)


def flat_if_single(targets: Tensor) -> Tensor:
    """In shape (rows,), or (rows, targets) if there are several."""
    return targets.reshape(len(targets), -1).squeeze(1)


def check_dataset(dataset: object, name: str) -> int:
    """Its length, once it is clear that it can be indexed and has rows."""
    if isinstance(dataset, IterableDataset) or not (hasattr(dataset, "__getitem__") and hasattr(dataset, "__len__")):
        raise InputError(
            f"The {name} must be a map-style dataset of pairs (x, y) or of dicts, with a length; got "
            f"{type(dataset).__name__}. For a stream or a DataLoader, use AMCallback alone."
        )
    if len(dataset) == 0:
        raise InputError(f"The {name} has no rows. Give it some, or leave it out.")
    return len(dataset)


def read_rows(dataset: Any, name: str) -> Rows:
    """One pass over the data, under a fixed seed so that random augmentation hashes alike each time."""
    digest, held, targets, start, size = hashlib.blake2b(digest_size=20), [], [], 0, 0
    is_tensors = type(dataset) is TensorDataset and len(dataset.tensors) == 2
    limit = 0 if getattr(dataset, "streamed", False) else MAX_HELD_BYTES
    with forked_randomness(0):
        untouched = random_state_digest()
        for inputs, labels in _chunks(dataset, name):
            for tensor in [*_tensors(inputs), labels]:
                _check_finite(tensor, start, name, "y" if tensor is labels else "x")
                hash_tensor(digest, tensor)
                size += tensor.nbytes
            if not isinstance(inputs, Tensor):
                digest.update(repr(apply_to_collection(inputs, Tensor, lambda _: None)).encode())
            if not is_tensors and isinstance(inputs, Tensor) and size <= limit:
                held.append(inputs)
            targets.append(labels)
            start += len(labels)
        is_random = random_state_digest() != untouched
        # A transform may have a generator of its own, so the first rows are read again too.
        keep = len(held) == len(targets) and not is_random and torch.equal(held[0], next(_chunks(dataset, name))[0])
    if isinstance(dataset, TensorDataset) and is_tensors:
        return Rows(None, dataset.tensors[0], dataset.tensors[1], digest.hexdigest())
    return Rows(None if keep else dataset, torch.cat(held) if keep else None, torch.cat(targets), digest.hexdigest())


def _chunks(dataset: Any, name: str) -> Iterator[tuple[Any, Tensor]]:
    count = check_dataset(dataset, name)
    for start in range(0, count, CHUNK):
        if type(dataset) is TensorDataset:
            batch = dataset[start : start + CHUNK]
        else:
            items = [dataset[index] for index in range(start, min(start + CHUNK, count))]
            try:
                batch = default_collate(items)
            except (TypeError, RuntimeError) as error:
                raise InputError(
                    f"Rows {start} to {start + len(items) - 1} of the {name} cannot be stacked into a batch: {error}. "
                    f"Make every x a tensor of one shape, for example by padding or with a transform. {NO_MASKS}"
                ) from error
        if not isinstance(batch, tuple | list) or len(batch) != 2:
            raise InputError(
                f"Each row of the {name} must be a pair (x, y), or a dict. Wrap the dataset so that it is."
            )
        inputs, labels = batch
        if isinstance(labels, list) and labels and all(isinstance(one, Tensor) for one in labels):
            labels = torch.stack(labels, dim=1)  # Each y was a list.
        if not isinstance(labels, Tensor) or not labels.numel() or (labels.ndim > 2 and labels[0].numel() > 1):
            raise InputError(
                f"Each y in the {name} must be one number, such as a class's index from 0, or a vector of labels or "
                f"numbers. {NO_MASKS}"
            )
        yield inputs, labels


def _tensors(inputs: Any) -> list[Tensor]:
    found: list[Tensor] = []
    apply_to_collection(inputs, Tensor, found.append)
    return found


def _check_finite(tensor: Tensor, start: int, name: str, part: str) -> None:
    if tensor.is_floating_point() and not (finite := tensor.isfinite()).all():
        row, *place = (~finite).nonzero()[0].tolist()
        column = f", in column {place[0]} of its {part}" if len(place) == 1 else ""
        raise InputError(f"Row {start + row} of the {name} holds NaN or infinity{column}. Fill in or remove it first.")
