"""Families for several targets a row. Each target is judged as a single one would be."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from automodel.arrays import Array
from automodel.imputation.posterior import CLEAR_EVIDENCE, LabelPosterior, fit_label_posterior, fit_missing_tags
from automodel.imputation.predictive import Categorical, Gaussian, Predictive
from automodel.uncertainty.conformal import RegionCalibration
from automodel.uncertainty.several import LabelSets, SeveralIntervals, as_two_classes
from automodel.uncertainty.shift import UsualPredictions

if TYPE_CHECKING:
    from automodel.imputation.record import Imputation


class Several(Predictive):
    """Its fields, and its targets, have the shape (rows, targets)."""

    joined_regions: ClassVar[type[LabelSets | SeveralIntervals]]

    @abstractmethod
    def column(self, place: int) -> Predictive:
        """The distributions of one target."""

    def cdf(self, targets: Array, rng: np.random.Generator) -> Array:
        return np.column_stack([self.column(place).cdf(column, rng) for place, column in enumerate(targets.T)])

    @staticmethod
    def lines(found: "Imputation") -> dict[str, Array]:
        places, rows = np.indices(found.targets.T.shape).reshape(2, -1)
        return {"index": rows, "target": found.named(places), "given": found.targets[rows, places]}

    @classmethod
    def doubts(cls, found: "Imputation") -> tuple[dict[str, Array], Array]:
        tables, tie_breaks = zip(*(one.rounds[0].doubts(one) for one in found.by_target), strict=True)
        return {name: np.concatenate([one[name] for one in tables]) for name in tables[0]}, np.concatenate(tie_breaks)

    @classmethod
    def regions(
        cls, found: "Imputation", features: Any, weights: Array | None, groups: Array | None, disagreement: Any
    ) -> RegionCalibration:
        pairs = zip(found.by_target, np.broadcast_to(disagreement, found.targets.shape[1]), strict=True)
        return cls.joined_regions(tuple(one.regions(features, weights, groups, spread) for one, spread in pairs))


class Tag(Categorical):
    """One label, as the classes absent and present. Leaving it out is the usual mistake."""

    @staticmethod
    def weigh_labels(found: "Imputation") -> LabelPosterior:
        # Among many labels, one or another would have slight evidence of noise by chance.
        rounds = [one.expectation() for one in found.rounds]
        posterior = fit_label_posterior(found.predictions, found.targets, rounds, CLEAR_EVIDENCE)
        return posterior if posterior.doubt.any() else fit_missing_tags(found.predictions, found.targets) or posterior


@dataclass(frozen=True)
class Bernoulli(Several):
    """The chance of each label. A label is two classes, so being left out and being added each have their own rate."""

    probabilities: Array
    region_name, joined_regions = "sets", LabelSets

    def column(self, place: int) -> Tag:
        return Tag(as_two_classes(self.probabilities[:, place]))

    def expectation(self) -> Array:
        return self.probabilities

    def sample(self, rng: np.random.Generator) -> Array:
        return (rng.random(self.probabilities.shape) < self.probabilities).astype(np.int64)

    def certain(self, targets: Array) -> "Bernoulli":
        return Bernoulli(targets.astype(np.float64))

    @staticmethod
    def best_guess(predictions: Array) -> Array:
        return (predictions > 0.5).astype(np.int64)

    @staticmethod
    def held_out_losses(predictions: Array, targets: Array, noise_matrix: Array | None = None) -> Array:
        matrices: Any = [None] * targets.shape[1] if noise_matrix is None else noise_matrix
        columns = zip(map(as_two_classes, predictions.T), targets.T, matrices, strict=True)
        return np.mean([Categorical.held_out_losses(*column) for column in columns], axis=0)

    @staticmethod
    def weigh_labels(found: "Imputation") -> LabelPosterior:
        """Its `noise_matrix` has the shape (labels, 2, 2)."""
        each = [posterior for one in found.by_target if (posterior := one.label_posterior)]
        return LabelPosterior(
            np.column_stack([one.probabilities[:, 1] for one in each]),
            np.stack([one.noise_matrix for one in each]),
            np.column_stack([one.doubt for one in each]),
            np.column_stack([one.suspicion for one in each]),
        )

    @staticmethod
    def posterior(found: "Imputation") -> "Bernoulli":
        assert found.label_posterior is not None
        return Bernoulli(found.label_posterior.probabilities)

    @staticmethod
    def usual(found: "Imputation") -> UsualPredictions:
        return UsualPredictions.of("labels", found.predictions)


@dataclass(frozen=True)
class Gaussians(Several):
    """A normal distribution for each number, in that number's own units."""

    mean: Array
    scale: Array
    joined_regions = SeveralIntervals

    @classmethod
    def from_errors(cls, means: Array, errors: Array) -> Self:
        """As `Gaussian.from_errors`, for each number."""
        return cls._joined(list(map(Gaussian.from_errors, means.T, errors.T)))

    @classmethod
    def _joined(cls, columns: list[Any]) -> Self:
        return cls(np.column_stack([one.mean for one in columns]), np.column_stack([one.scale for one in columns]))

    def column(self, place: int) -> Gaussian:
        return Gaussian(self.mean[:, place], self.scale[:, place])

    def expectation(self) -> Array:
        return self.mean

    def sample(self, rng: np.random.Generator) -> Array:
        return rng.normal(self.mean, self.scale)

    def certain(self, targets: Array) -> "Gaussians":
        return Gaussians(targets, np.zeros(targets.shape))

    @staticmethod
    def held_out_losses(predictions: Array, targets: Array, noise_matrix: Array | None = None) -> Array:
        """Each number's error counts in its own standard deviations, so that no scale rules the choice."""
        varies = np.ptp(targets, axis=0) > 0
        return np.mean((predictions - targets) ** 2 / np.where(varies, targets.var(axis=0), np.inf), axis=1)

    @staticmethod
    def posterior(found: "Imputation") -> "Gaussians":
        return Gaussians._joined([Gaussian.posterior(one) for one in found.by_target])
