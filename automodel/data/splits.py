"""A data set's training, validation and test rows, and the changes that experiments make to the training rows."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch.utils.data import TensorDataset

from automodel.errors import InputError, check_integer, check_number
from automodel.seeds import derive_seed


@dataclass(frozen=True)
class DataSplits:
    train: TensorDataset
    test: TensorDataset
    classes: int
    val: TensorDataset | None = None

    @property
    def input_shape(self) -> tuple[int, ...]:
        return tuple(self.train.tensors[0].shape[1:])

    def subsample(self, size: int, seed: int) -> Self:
        """Keep `size` training rows, chosen at random."""
        check_integer("data.train_size", size, 1)
        if size > len(self.train):
            raise InputError(f"data.train_size={size} is more than the {len(self.train)} training rows. Lower it.")
        rows = np.sort(self._shuffled_rows(seed, "subsample")[:size])
        return replace(self, train=TensorDataset(*self.train[rows]))

    def hold_out(self, size: int, seed: int) -> Self:
        """Move `size` training rows, chosen at random, to the validation set."""
        if not 0 < size < len(self.train):
            raise InputError(
                f"Cannot hold out {size} of {len(self.train)} training rows for validation. "
                "Hold out at least one row, and fewer than all."
            )
        val, train = map(np.sort, np.split(self._shuffled_rows(seed, "hold out"), [size]))
        return replace(self, train=TensorDataset(*self.train[train]), val=TensorDataset(*self.train[val]))

    def add_label_noise(self, share: float, seed: int) -> Self:
        """Give `share` of the training rows a different class, each of the others being equally likely."""
        check_number("data.label_noise", share, below=1)
        inputs, labels = self.train.tensors
        rows = self._shuffled_rows(seed, "noisy rows")[: round(share * len(labels))]
        shift = np.random.default_rng(derive_seed(seed, "noisy labels")).integers(1, self.classes, len(rows))
        noisy = labels.clone()
        noisy[rows] = (labels[rows] + torch.from_numpy(shift)) % self.classes
        return replace(self, train=TensorDataset(inputs, noisy))

    def _shuffled_rows(self, seed: int, purpose: str) -> np.ndarray:
        return np.random.default_rng(derive_seed(seed, purpose)).permutation(len(self.train))
