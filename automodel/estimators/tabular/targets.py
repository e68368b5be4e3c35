"""The kinds of target. All that the table model does differently for classes and for numbers is here."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from sklearn import ensemble
from torch import Tensor

from automodel.arrays import Array
from automodel.compat.ensembles import todays_target
from automodel.errors import InputError
from automodel.estimators.tabular.log_scale import LogScale
from automodel.imputation.predictive import Categorical, Gaussian, Predictive
from automodel.models.ensemble.part import Part
from automodel.models.ensemble.scaling import TINY, Bounded, Link, LogProbabilities, Softmax
from automodel.models.ensemble.trees import Forest, Trees
from automodel.selection.temperature import fit_temperature

FREE_VOTE = 0.01  # A forest spreads this over the classes, so that none is impossible.
MOST_TRIED = 32  # columns at a forest's split
UNSEEN_CLASS = -10.0  # its score from boosting
INWARD = 1 - 1e-6  # A bound is drawn in by more than single precision can round it out.


class Target:
    """A kind of target. An ensemble's outputs are in multiples of `unit`, from `centre`."""

    centre, unit = 0.0, 1.0
    outputs: int
    dtype: type

    def __setstate__(self, state: dict[str, Any]) -> None:
        if type(self) is Target:
            self.__class__, state = todays_target(state)
        vars(self).update(state)

    @classmethod
    def fit(cls, targets: Array, weights: Array, outputs: int) -> Self:
        """From the rows that count."""
        raise NotImplementedError

    def scales(self, targets: Array) -> dict[str, Self]:
        """The scales on which these targets might be learnt, by name."""
        return {"as it is": self}

    def columns(self, targets: Array) -> Array:
        """The targets in the shape of predictions, (rows, outputs). Every model is judged against these."""
        raise NotImplementedError

    def learnt_columns(self, targets: Array) -> Array:
        """The same on the scale that the models learn."""
        return self.columns(targets)

    def labels(self, targets: Array) -> Array:
        """What scikit-learn's models are fitted to."""
        raise NotImplementedError

    @staticmethod
    def activate(scores: Tensor) -> Tensor:
        """From a network's scores, along the second axis, to the scale of `learnt_columns`."""
        return scores

    def link(self, scores: Array, targets: Array, weights: Array) -> Link:
        """From one model's scores to its predictions, fitted to its held-out scores."""
        raise NotImplementedError

    def last_link(self, average: Array, targets: Array, weights: Array) -> Part:
        """From the average of the models' predictions to the ensemble's outputs."""
        raise NotImplementedError

    def decode(self, outputs: Tensor) -> Array:
        """From the ensemble's outputs to predictions in the user's terms."""
        raise NotImplementedError

    def error_scale(self, predictions: Array, targets: Array, weights: Array) -> float:
        """The size of these predictions' errors, if a prediction does not carry its own uncertainty."""
        return 0.0

    def predictive(self, predictions: Array, error_scale: float) -> Predictive:
        """A distribution around each of the user's predictions."""
        raise NotImplementedError

    def forest(self, columns: int, **options: Any) -> Any:
        """Unfitted extra trees, for this many input columns."""
        raise NotImplementedError

    def forest_part(self, nodes: Any) -> Trees:
        """The model that averages these trees."""
        raise NotImplementedError

    def booster(self, **options: Any) -> Any:
        """Unfitted boosted trees."""
        raise NotImplementedError

    def staged_scores(self, booster: Any, inputs: Array) -> Iterator[Array]:
        """A fitted booster's own scores after each round."""
        raise NotImplementedError

    def widen(self, booster: Any, scores: Array) -> Array:
        """A booster's own scores, (rows, some), with a column for each output."""
        return scores


@dataclass
class Classes(Target):
    """One class for each row. The models know only the classes that were `seen` in a row of positive weight."""

    seen: Array
    dtype = np.int64

    @classmethod
    def fit(cls, targets: Array, weights: Array, outputs: int) -> Self:
        seen = np.bincount(targets, minlength=outputs) > 0
        if seen.sum() < 2:
            raise InputError("The training rows that count are all of one class. At least two classes are needed.")
        return cls(seen)

    def __post_init__(self) -> None:
        self.outputs = int(self.seen.sum())

    def columns(self, targets: Array) -> Array:
        return np.eye(self.outputs, dtype=np.float32)[self.labels(targets)]

    def labels(self, targets: Array) -> Array:
        return (np.cumsum(self.seen) - 1)[targets]

    @staticmethod
    def activate(scores: Tensor) -> Tensor:
        return scores.softmax(dim=1)

    def link(self, scores: Array, targets: Array, weights: Array) -> Link:
        scale, shift = fit_temperature(scores, self.columns(targets), weights)
        return Softmax(scale=scale, shift=shift)

    def last_link(self, average: Array, targets: Array, weights: Array) -> Part:
        # An average of calibrated models is less sure than it should be.
        return LogProbabilities(**self.link(np.log(average + TINY), targets, weights).arrays(), seen=self.seen)

    def decode(self, outputs: Tensor) -> Array:
        return outputs.cpu().double().softmax(dim=1).numpy()

    def predictive(self, predictions: Array, error_scale: float) -> Predictive:
        return Categorical(predictions)

    def forest(self, columns: int, **options: Any) -> Any:
        return ensemble.ExtraTreesClassifier(max_features=min(columns, max(math.isqrt(columns), 2)), **options)

    def forest_part(self, nodes: Any) -> Trees:
        return Forest.join(nodes, np.full(self.outputs, FREE_VOTE / self.outputs))

    def booster(self, **options: Any) -> Any:
        return ensemble.HistGradientBoostingClassifier(l2_regularization=0.5, **options)

    def staged_scores(self, booster: Any, inputs: Array) -> Iterator[Array]:
        return booster.staged_decision_function(inputs)

    def widen(self, booster: Any, scores: Array) -> Array:
        whole = np.full((len(scores), self.outputs), UNSEEN_CLASS)
        # For two classes, boosting gives only the log odds.
        whole[:, booster.classes_] = scores * [-0.5, 0.5] if scores.shape[1] == 1 else scores
        return whole


@dataclass
class Number(Target):
    """One number for each row, which is standardised. With a `log_scale` the models learn its logarithm."""

    centre: float
    unit: float
    log_scale: LogScale | None = None
    outputs, dtype = 1, np.float64

    @classmethod
    def fit(cls, targets: Array, weights: Array, outputs: int) -> Self:
        if np.ptp(targets) == 0:
            return cls(float(targets[0]), 0.0)
        centre = float(np.average(targets, weights=weights))
        return cls(centre, float(np.sqrt(np.average((targets - centre) ** 2, weights=weights))))

    def scales(self, targets: Array) -> dict[str, Self]:
        log_scale = LogScale.for_skewed(self.columns(targets)[:, 0])
        return super().scales(targets) | ({"logarithm": replace(self, log_scale=log_scale)} if log_scale else {})

    def columns(self, targets: Array) -> Array:
        return (targets[:, None] - self.centre) / (self.unit or np.inf)

    def learnt_columns(self, targets: Array) -> Array:
        return self.log_scale.apply(self.columns(targets)) if self.log_scale else self.columns(targets)

    def labels(self, targets: Array) -> Array:
        return self.learnt_columns(targets)[:, 0]

    def link(self, scores: Array, targets: Array, weights: Array) -> Link:
        if self.log_scale:
            return self.log_scale.link(scores[:, 0], self.columns(targets)[:, 0], weights)
        return Link(scale=1.0, shift=0.0)

    def last_link(self, average: Array, targets: Array, weights: Array) -> Part:
        """If no target lies on one side of zero, no prediction does."""
        zero = -INWARD * self.centre / (self.unit or np.inf)
        return Bounded(lowest=zero if targets.min() >= 0 else -np.inf, highest=zero if targets.max() <= 0 else np.inf)

    def decode(self, outputs: Tensor) -> Array:
        return self.centre + self.unit * outputs.cpu().double().numpy()[:, 0]

    def error_scale(self, predictions: Array, targets: Array, weights: Array) -> float:
        return float(np.sqrt(np.average((predictions - targets) ** 2, weights=weights)))

    def predictive(self, predictions: Array, error_scale: float) -> Predictive:
        return Gaussian.from_errors(predictions, np.array([error_scale]))

    def forest(self, columns: int, **options: Any) -> Any:
        return ensemble.ExtraTreesRegressor(max_features=min(columns, max(math.isqrt(columns), MOST_TRIED)), **options)

    def forest_part(self, nodes: Any) -> Trees:
        return Trees.join(nodes, np.zeros(1))

    def booster(self, **options: Any) -> Any:
        return ensemble.HistGradientBoostingRegressor(**options)

    def staged_scores(self, booster: Any, inputs: Array) -> Iterator[Array]:
        return booster.staged_predict(inputs)


def kind_of_target(outputs: int) -> type[Target]:
    """One output is a number, and more are classes."""
    return Number if outputs == 1 else Classes
