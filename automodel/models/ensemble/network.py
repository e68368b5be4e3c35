"""Many small networks for tables that run as one, each with weights of its own."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import silu

from automodel.models.ensemble.part import Part

HIDDEN_LAYERS = 3
WAVES, EMBEDDING_SIZE, FREQUENCY = 8, 3, 0.5
MOST_EMBEDDED = 32  # columns; a member of a wider table embeds a random choice of them


class Networks(Part):
    """Every array has the members along its first axis, so that a layer of all of them is one batched product.

    The first members also embed each number: as 8 waves cos(f·z + φ) of learnt frequency and phase, mixed down to 3
    values. The arrays named `embedding_*` cover only those members. A category arrives as one column for each of its
    values, so its embedding is a column of the first layer.
    """

    input_scale: Tensor
    embedding_columns: Tensor
    embedding_frequency: Tensor
    embedding_phase: Tensor
    embedding_mix: Tensor
    embedding_weight: Tensor

    @classmethod
    def random(
        cls, members: int, embedding: int, inputs: int, numbers: Tensor, width: int, outputs: int, seed: int
    ) -> Self:
        """Untrained networks, of which the first `embedding` embed the columns listed in `numbers`."""
        generator = torch.Generator().manual_seed(seed)

        def uniform(bound: float, *shape: int) -> Tensor:
            return torch.empty(shape, dtype=torch.float32).uniform_(-bound, bound, generator=generator)

        columns = numbers[uniform(1, embedding, len(numbers)).argsort(dim=1)[:, :MOST_EMBEDDED]]
        waves, embedded = (*columns.shape, WAVES, 1), columns.shape[1] * EMBEDDING_SIZE
        arrays = {
            "input_scale": torch.ones(members, 1, inputs),
            "embedding_columns": columns,
            "embedding_frequency": FREQUENCY * torch.randn(waves, generator=generator, dtype=torch.float32),
            "embedding_phase": uniform(0.5, *waves),
            "embedding_mix": uniform(WAVES**-0.5, *columns.shape, EMBEDDING_SIZE, WAVES),
            "embedding_weight": uniform((inputs + embedded) ** -0.5, embedding, width, embedded),
        }
        for layer, (before, after) in enumerate(pairwise([inputs, *[width] * HIDDEN_LAYERS, outputs])):
            arrays[f"weight{layer}"] = uniform(before**-0.5, members, after, before)
            arrays[f"bias{layer}"] = uniform(before**-0.5, members, after, 1)
        return cls(**arrays)

    @property
    def members(self) -> int:
        """How many networks this holds."""
        return len(self.input_scale)

    def select(self, members: Tensor) -> Self:
        """A copy of these members, which must be in rising order."""
        return type(self)(**{name: take_members(array, members) for name, array in self.arrays().items()})

    def each(self, inputs: Tensor, dropout: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """Each member on its own rows: from (members, inputs, rows) to (members, outputs, rows)."""
        arrays = self.arrays()
        hidden = torch.baddbmm(arrays["bias0"], arrays["weight0"] * self.input_scale, inputs)
        if self.embedding_columns.numel():
            hidden = self._add_embeddings(hidden, inputs)
        for layer in range(1, HIDDEN_LAYERS + 1):
            hidden = silu(hidden) if dropout is None else dropout(silu(hidden))
            hidden = torch.baddbmm(arrays[f"bias{layer}"], arrays[f"weight{layer}"], hidden)
        return hidden

    def _add_embeddings(self, hidden: Tensor, inputs: Tensor) -> Tensor:
        count, rows = len(self.embedding_columns), inputs.shape[2]
        numbers = inputs[:count].gather(1, self.embedding_columns[:, :, None].expand(-1, -1, rows))
        frequency, phase = 2 * math.pi * self.embedding_frequency, 2 * math.pi * self.embedding_phase
        embeddings = (self.embedding_mix @ torch.addcmul(phase, frequency, numbers[:, :, None]).cos()).flatten(1, 2)
        if count == len(hidden):
            return torch.baddbmm(hidden, self.embedding_weight, embeddings)
        with_embeddings, without = hidden.split([count, len(hidden) - count])
        return torch.cat([torch.baddbmm(with_embeddings, self.embedding_weight, embeddings), without])

    def forward(self, inputs: Tensor) -> Tensor:
        """The members' mean score for each row."""
        return self.each(inputs.T.contiguous().expand(self.members, -1, -1)).mean(dim=0).T


def take_members(array: Tensor, members: Tensor) -> Tensor:
    """The slices of these members, from an array that may cover only the first of all members."""
    return array.detach()[members[members < len(array)].to(array.device)]
