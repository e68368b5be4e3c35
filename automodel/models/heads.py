"""The model on a frozen encoder's features: a linear part and a kernel part, added up."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from automodel.arrays import Array
from automodel.errors import InputError
from automodel.models.ensemble.precision import without_autocast

CLIP = 5.0  # spreads, beyond which a table's value counts no more
TENSORS = ("centre", "scale", "limit", "slopes", "term_slopes", "centres", "coefficients", "bias")


@dataclass(frozen=True)
class Features:
    """What the heads learn from: an encoder's `embedding`, a table's other `columns`, and sparse TF-IDF `terms`.

    Any of them may be left out.
    """

    embedding: Array | None = None
    columns: Array | None = None
    terms: Any = None

    def __len__(self) -> int:
        return next(part.shape[0] for part in vars(self).values() if part is not None)

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*(None if part is None else part[rows] for part in vars(self).values()))

    @property
    def dense(self) -> Array:
        """The columns, where they are in a table's own features, and then the embedding."""
        parts = [part for part in (self.columns, self.embedding) if part is not None]
        return np.hstack([np.zeros((len(self), 0)), *parts], dtype=np.float32)


def similarity(points: Tensor, centres: Tensor) -> Tensor:
    """The kernel: exp(−d²/2) at a distance of d."""
    halves = points.square().sum(dim=1, keepdim=True) / 2, centres.square().sum(dim=1) / 2
    return (points @ centres.T).sub_(halves[0]).sub_(halves[1]).exp_()


class Heads(nn.Module):
    """Gives logits, or a standardised number, from the tensor that `inputs` makes. It is empty until a state is loaded.

    That tensor holds the dense features, and then what the terms, if there are any, add to each output. The terms
    themselves would make it tens of thousands wide.
    """

    centre: Tensor
    scale: Tensor
    limit: Tensor
    slopes: Tensor
    term_slopes: Tensor
    centres: Tensor
    coefficients: Tensor
    bias: Tensor

    def __init__(self, input_shape: Sequence[int] = (), outputs: int = 1) -> None:
        super().__init__()

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        try:
            for name in TENSORS:
                self.register_buffer(name, torch.as_tensor(state_dict[name], dtype=torch.float32, device="cpu"))
            self(torch.cat([self.centre, *self.term_slopes[:1]])[None])
        except (KeyError, TypeError, IndexError, RuntimeError) as error:
            raise InputError(f"The stored heads are damaged ({error!r}). Restore them, or train again.") from error

    def inputs(self, features: Features) -> Tensor:
        """What `forward` takes."""
        added = [features.terms @ self.term_slopes.numpy(force=True)] if len(self.term_slopes) else []
        return torch.from_numpy(np.hstack([features.dense, *added], dtype=np.float32))

    @without_autocast()
    def forward(self, inputs: Tensor) -> Tensor:
        width = len(self.centre)
        points = ((inputs[:, :width] - self.centre) * self.scale).clamp(-self.limit, self.limit)
        # An export must not multiply by a matrix without rows, which not every runtime can.
        outputs = self.bias + (points @ self.slopes if width else inputs.new_zeros(inputs.shape[0], 1))
        if len(self.centres):
            outputs = outputs + similarity(points, self.centres) @ self.coefficients
        if len(self.term_slopes):
            outputs = outputs + inputs[:, width:]
        return outputs
