"""Families of predictive distributions. An instance holds one distribution for each row.

A family also owns all else that depends on the kind of target: the posterior, the doubtful labels, the held-out loss,
and the sets or intervals. The base class does these for one number a row.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from scipy.special import ndtr, softmax

from automodel.arrays import Array
from automodel.imputation.posterior import LabelPosterior, fit_label_posterior, too_small_to_judge
from automodel.selection.temperature import fit_temperature
from automodel.uncertainty.conformal import RegionCalibration
from automodel.uncertainty.intervals import IntervalCalibration
from automodel.uncertainty.sets import SetCalibration
from automodel.uncertainty.shift import UsualPredictions
from automodel.uncertainty.spread import tail_chance

if TYPE_CHECKING:
    from automodel.imputation.record import Imputation

WRONG, HARD, TOO_SMALL, FINE = "probably wrong", "hard to predict", "too small to judge", "fine"


class Predictive(ABC):
    """A family is a dataclass whose fields are arrays, with the rows along their first axis."""

    region_name: ClassVar[str] = "intervals"

    @abstractmethod
    def expectation(self) -> Array:
        """Class probabilities, or means."""

    @abstractmethod
    def cdf(self, targets: Array, rng: np.random.Generator) -> Array:
        """F(y | x) for each row, which is uniform on (0, 1) if the distributions are right."""

    @abstractmethod
    def sample(self, rng: np.random.Generator) -> Array:
        """One target for each row."""

    def certain(self, targets: Array) -> "Predictive":
        """Distributions like these, that leave no doubt of the `targets`."""
        return Gaussian(targets, np.zeros(targets.shape))

    @staticmethod
    def best_guess(predictions: Array) -> Array:
        """The one target that each prediction stands for."""
        return predictions

    @staticmethod
    def held_out_losses(predictions: Array, targets: Array, noise_matrix: Array | None = None) -> Array:
        """Each row's loss, by which candidates are compared. `noise_matrix` says how the given targets err."""
        return (predictions - targets) ** 2

    @staticmethod
    def weigh_labels(found: "Imputation") -> LabelPosterior | None:
        """The model of wrong labels, if the family has one."""
        return None

    @staticmethod
    def posterior(found: "Imputation") -> "Predictive":
        """What is believed of each row's true target, from its out-of-fold prediction and its given target.

        A share of the error is put down to the imputers, and the rest to noise in the target. That share is the root
        of the out-of-fold R²: the more the imputers explain, the likelier that the rest is signal too.
        """
        means, targets = found.predictions, found.targets
        error = np.mean((targets - means) ** 2)
        trust = np.sqrt(1 - error / np.var(targets)) if error < np.var(targets) else 0.0
        return Gaussian(means + trust * (targets - means), np.full(len(means), np.sqrt(trust * (1 - trust) * error)))

    @staticmethod
    def lines(found: "Imputation") -> dict[str, Array]:
        """The columns of `label_issues()` that say what is judged."""
        return {"index": np.arange(len(found.targets)), "given": found.targets}

    @classmethod
    def doubts(cls, found: "Imputation") -> tuple[dict[str, Array], Array]:
        """Its columns suggested, score and verdict, and what orders lines of equal score."""
        chance = cls._tail_chance(found)
        verdict = np.where(chance < 0.1 / len(chance), WRONG, FINE)
        return {"suggested": found.predictions, "score": 1 - chance, "verdict": verdict}, -chance

    @staticmethod
    def _tail_chance(found: "Imputation") -> Array:
        rng = np.random.default_rng(0)
        cdf = np.mean([one.cdf(found.targets, rng) for one in found.rounds], axis=0)
        return 2 * np.minimum(cdf, 1 - cdf)

    @classmethod
    def regions(
        cls, found: "Imputation", features: Any, weights: Array | None, groups: Array | None, disagreement: Any
    ) -> RegionCalibration:
        """See `Imputation.regions`."""
        from automodel.imputation.repeats import group_repeats  # It imports scikit-learn, which is slow.

        groups = group_repeats(features) if groups is None and features is not None else groups
        return IntervalCalibration.fit(
            found.predictions, found.targets, features, weights=weights, groups=groups, disagreement=disagreement
        )

    @staticmethod
    def usual(found: "Imputation") -> UsualPredictions:
        """What new rows' predictions are compared with."""
        return UsualPredictions.of_numbers(found.predictions, found.targets)

    def arrays(self) -> dict[str, Array]:
        """The fields, by name."""
        return dict(vars(self))

    def changed(self, change: Callable[[Array], Array]) -> Self:
        """With one change to all the fields, such as taking some of their rows."""
        return type(self)(**{name: change(values) for name, values in self.arrays().items()})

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
    region_name = "sets"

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

    def certain(self, targets: Array) -> "Categorical":
        return Categorical(np.eye(self.probabilities.shape[1])[targets])

    @staticmethod
    def best_guess(predictions: Array) -> Array:
        return predictions.argmax(axis=1)

    @staticmethod
    def held_out_losses(predictions: Array, targets: Array, noise_matrix: Array | None = None) -> Array:
        """The log loss of the given labels at the best temperature, so that mere overconfidence is free."""
        tiny = np.finfo(np.float32).tiny
        logits = np.log(np.maximum(predictions, tiny), dtype=np.float64)
        chances = (np.eye(logits.shape[1]) if noise_matrix is None else noise_matrix).T[targets]
        scale, _ = fit_temperature(logits, chances, shifts=False)
        return -np.log((softmax(scale * logits, axis=1) * chances).sum(axis=1) + tiny)

    @staticmethod
    def weigh_labels(found: "Imputation") -> LabelPosterior:
        return fit_label_posterior(found.predictions, found.targets, [one.expectation() for one in found.rounds])

    @staticmethod
    def posterior(found: "Imputation") -> "Categorical":
        assert found.label_posterior is not None
        return Categorical(found.label_posterior.probabilities)

    @staticmethod
    def lines(found: "Imputation") -> dict[str, Array]:
        return Predictive.lines(found) | {"given": found.named(found.targets)}

    @classmethod
    def doubts(cls, found: "Imputation") -> tuple[dict[str, Array], Array]:
        posterior, given, predicted = found.label_posterior, found.targets, found.predictions.argmax(axis=1)
        assert posterior is not None
        score = posterior.suspicion
        wrong, hard = (posterior.doubt > 0.5) & (score > 0.5), (predicted != given) | (score > 0.5)
        verdict = np.select([wrong, too_small_to_judge(given), hard], [WRONG, TOO_SMALL, HARD], FINE)
        suggested = np.where(verdict == HARD, predicted, posterior.probabilities.argmax(axis=1))
        table = {"suggested": found.named(suggested), "score": score, "verdict": verdict}
        return table, -found.predictions[np.arange(len(given)), given]

    @classmethod
    def regions(
        cls, found: "Imputation", features: Any, weights: Array | None, groups: Array | None, disagreement: Any
    ) -> SetCalibration:
        # A draw of each row's true class, so that sets need not hold wrong labels. Without noise it is the label.
        classes = Categorical.posterior(found).sample(np.random.default_rng(0))
        return SetCalibration.fit(found.predictions, classes, weights=weights)

    @staticmethod
    def usual(found: "Imputation") -> UsualPredictions:
        return UsualPredictions.of("classes", found.predictions)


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

    @staticmethod
    def _tail_chance(found: "Imputation") -> Array:
        # `scale` is one number for all rows, and real errors have heavier tails than a normal's.
        return tail_chance(found.predictions, found.targets)
