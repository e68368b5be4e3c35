"""Families of predictive distributions. An instance holds one distribution for each row."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, softmax

from automodel.arrays import Array
from automodel.selection.temperature import fit_temperature


class Predictive(ABC):
    """A family is a dataclass whose fields are arrays, with the rows along their first axis."""

    @abstractmethod
    def expectation(self) -> Array:
        """Class probabilities, or means."""

    @abstractmethod
    def cdf(self, targets: Array, rng: np.random.Generator) -> Array:
        """F(y | x) for each row, which is uniform on (0, 1) if the distributions are right."""

    @abstractmethod
    def sample(self, rng: np.random.Generator) -> Array:
        """One target for each row."""

    @staticmethod
    def held_out_losses(predictions: Array, targets: Array, noise_matrix: Array | None = None) -> Array:
        """Each row's loss, by which candidates are compared. `noise_matrix` says how the given targets err."""
        return (predictions - targets) ** 2

    def arrays(self) -> dict[str, Array]:
        """The fields, by name."""
        return dict(vars(self))

    @classmethod
    def assemble(cls, parts: Sequence[Self], rows: Sequence[Array]) -> Self:
        """Join the folds' predictions, in the order of the data's rows."""
        order = np.argsort(np.concatenate(rows))
        fields = [part.arrays() for part in parts]
        return cls(**{name: np.concatenate([part[name] for part in fields])[order] for name in fields[0]})


@dataclass(frozen=True)
class Categorical(Predictive):
    """The chance of each class, in an array of shape (rows, classes)."""

    probabilities: Array

    def expectation(self) -> Array:
        return self.probabilities

    def cdf(self, targets: Array, rng: np.random.Generator) -> Array:
        """The Dunn–Smyth surrogate, with the classes in order of probability, which shows overconfidence best."""
        probabilities = self.probabilities
        given = np.take_along_axis(probabilities, targets[:, None], axis=1)
        earlier_tie = (probabilities == given) & (np.arange(probabilities.shape[1]) < targets[:, None])
        before = probabilities.sum(axis=1, where=(probabilities > given) | earlier_tie, dtype=np.float64)
        return np.clip(before + rng.random(len(targets)) * given[:, 0], 0, 1)

    def sample(self, rng: np.random.Generator) -> Array:
        cumulative = self.probabilities.cumsum(axis=1, dtype=np.float64)
        return (cumulative <= rng.random((len(cumulative), 1)) * cumulative[:, -1:]).sum(axis=1)

    @staticmethod
    def held_out_losses(predictions: Array, targets: Array, noise_matrix: Array | None = None) -> Array:
        """The log loss of the given labels at the best temperature, so that mere overconfidence is free."""
        tiny = np.finfo(np.float32).tiny
        logits = np.log(np.maximum(predictions, tiny), dtype=np.float64)
        chances = (np.eye(logits.shape[1]) if noise_matrix is None else noise_matrix).T[targets]
        scale, _ = fit_temperature(logits, chances, shifts=False)
        return -np.log((softmax(scale * logits, axis=1) * chances).sum(axis=1) + tiny)


@dataclass(frozen=True)
class Gaussian(Predictive):
    """A normal distribution for each row, whose standard deviation is `scale`."""

    mean: Array
    scale: Array

    @classmethod
    def from_errors(cls, means: Array, errors: Array) -> Self:
        """One scale for all rows: the root mean square of `errors`, which come from other rows."""
        return cls(means, np.full(len(means), np.sqrt(np.mean(errors**2)) or np.finfo(np.float32).tiny))

    def expectation(self) -> Array:
        return self.mean

    def cdf(self, targets: Array, rng: np.random.Generator) -> Array:
        return ndtr((targets - self.mean) / self.scale)

    def sample(self, rng: np.random.Generator) -> Array:
        return rng.normal(self.mean, self.scale)
