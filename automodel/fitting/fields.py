"""Rows that are dicts, as Hugging Face's are: which field is the target, and how the others reach a model."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from automodel.errors import InputError

TARGET_KEYS = ("labels", "label", "y", "target", "targets")


class Fields(dict[str, Any]):
    """The inputs among a row's or a batch's fields."""


def split_fields(row: Mapping[str, Any]) -> tuple[Fields, str]:
    """The inputs, and the key of the target."""
    keys = [key for key in TARGET_KEYS if key in row]
    if len(keys) != 1 or len(row) == 1:
        raise InputError(
            f"A row has the fields {list(row)}. It needs inputs, and one target under just one of these names: "
            f"{', '.join(TARGET_KEYS)}. Rename a field, or wrap the dataset so that it gives pairs (x, y)."
        )
    return Fields({key: value for key, value in row.items() if key not in keys}), keys[0]


def as_pair(batch: Any) -> Any:
    """The inputs and the targets of a batch that is a pair or a dict."""
    if not isinstance(batch, Mapping):
        return batch
    inputs, target = split_fields(batch)
    return inputs, batch[target]


@dataclass(frozen=True)
class Layout:
    """How a dataset's dicts become pairs (x, y), and batches of pairs become dicts again.

    With a `lone` key, x is that field itself, which can then be held in memory and augmented.
    """

    target: str
    inputs: tuple[str, ...]
    lone: str | None

    @classmethod
    def of(cls, row: Any) -> Self | None:
        """None for a row that is no dict."""
        if not isinstance(row, Mapping):
            return None
        inputs, target = split_fields(row)
        return cls(target, tuple(inputs), next(iter(inputs)) if len(inputs) == 1 else None)

    def joined(self, batch: list[Any]) -> dict[str, Any]:
        return {**(batch[0] if self.lone is None else {self.lone: batch[0]}), self.target: batch[1]}


@dataclass(frozen=True)
class AsPairs:
    """A dataset of dicts, read as one of pairs."""

    dataset: Any
    layout: Layout

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, index: int) -> tuple[Any, Any]:
        row, layout = self.dataset[index], self.layout
        if row.get(layout.target) is None or row.keys() != {layout.target, *layout.inputs}:
            raise InputError(
                f"Row {index} has no {layout.target!r}, or other fields than the first row's {list(layout.inputs)}. "
                "Fill it in, or leave the row out."
            )
        inputs = Fields({key: _stackable(row[key]) for key in layout.inputs})
        return inputs if layout.lone is None else inputs[layout.lone], _stackable(row[layout.target])


def _stackable(value: Any) -> Any:
    """A loader would stack lists of numbers along the wrong axis."""
    try:
        return torch.as_tensor(value) if isinstance(value, list | np.ndarray) else value
    except (TypeError, ValueError, RuntimeError):  # Such as a list of words.
        return value


def call_model(model: nn.Module, inputs: Any) -> Any:
    """Its outputs, or the `logits` among them."""
    outputs = _call_with_fields(model, inputs) if isinstance(inputs, Fields) else model(inputs)
    return outputs.get("logits", outputs) if isinstance(outputs, Mapping) else outputs


def _call_with_fields(model: nn.Module, fields: Fields) -> Any:
    """By their names if `forward` has several arguments. One argument gets the dict, or else the field meant for it."""
    names = _arguments(type(model).forward)
    named = {key: value for key, value in fields.items() if key in names}
    if named and len(names) > 1:
        return model(**named)
    try:
        return model(dict(fields))
    except (TypeError, AttributeError):
        tensors = [value for key, value in fields.items() if isinstance(value, Tensor) and key not in TARGET_KEYS]
        meant = list(named.values()) or tensors
        if len(meant) != 1:
            raise
    return model(meant[0])


@cache
def _arguments(forward: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(forward).parameters)[1:]
