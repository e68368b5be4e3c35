"""The kinds of target. All that the table model does differently for each is here."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import logit
from sklearn import ensemble
from torch import Tensor

from automodel.arrays import Array
from automodel.compat.ensembles import todays_target
from automodel.errors import InputError
from automodel.estimators.tabular.log_scale import LogScale
from automodel.fitting.heads.targets import fit_sigmoids
from automodel.fitting.tasks import make_task
from automodel.imputation.predictive import Categorical, Gaussian, Predictive
from automodel.imputation.several import Bernoulli, Gaussians
from automodel.models.ensemble.part import Part
from automodel.models.ensemble.scaling import (
    SUREST,
    TINY,
    Bounded,
    Exponential,
    Link,
    Logits,
    LogProbabilities,
    Sigmoid,
    Softmax,
)
from automodel.models.ensemble.trees import Forest, LabelForest, Trees
from automodel.selection.temperature import fit_temperature

FREE_VOTE = 0.01  # A forest spreads this over the classes, so that none is impossible.
MOST_TRIED = 32  # columns at a forest's split
UNSEEN_CLASS = -10.0  # its score from boosting
LOGARITHM = "logarithm"
INWARD = 1 - 1e-6  # A bound is drawn in by more than single precision can round it out.


class Target:
    """A kind of target. An ensemble's outputs are in multiples of `unit`, from `centre`."""

    task_name: ClassVar[str]
    centre: Any = 0.0
    unit: Any = 1.0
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
        """What scikit-learn's models are fitted to. With several columns, each is boosted by itself."""
        raise NotImplementedError

    @staticmethod
    def activate(scores: Tensor) -> Tensor:
        """From a network's scores, along the second axis, to the scale of `learnt_columns`."""
        return scores

    def link(self, scores: Array, truth: Array, weights: Array) -> Link:
        """From one model's scores to its predictions, fitted to its held-out scores. `truth` are their `columns`."""
        raise NotImplementedError

    def last_link(self, average: Array, truth: Array, weights: Array) -> Part:
        """From the average of the models' predictions to the ensemble's outputs."""
        raise NotImplementedError

    def decode(self, outputs: Tensor) -> Array:
        """From the ensemble's outputs to predictions in the user's terms."""
        task = make_task(self.task_name)
        task.set_units(self.centre, self.unit)
        return task.predict(outputs.cpu().double()).numpy()

    def error_scale(self, predictions: Array, targets: Array, weights: Array) -> Any:
        """The size of these predictions' errors, if a prediction does not carry its own uncertainty."""
        return 0.0

    def predictive(self, predictions: Array, error_scale: Any) -> Predictive:
        """A distribution around each of the user's predictions."""
        raise NotImplementedError

    @staticmethod
    def balancing(targets: Array, weights: Array) -> Array:
        """The `factors` under which rare and common classes count alike."""
        raise NotImplementedError

    @staticmethod
    def weighed(probabilities: Array, factors: Array) -> Array:
        """The probabilities if each class were so many times as common."""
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
    task_name, dtype = "classification", np.int64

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

    def link(self, scores: Array, truth: Array, weights: Array) -> Link:
        scale, shift = fit_temperature(scores, truth, weights)
        return Softmax(scale=scale, shift=shift)

    def last_link(self, average: Array, truth: Array, weights: Array) -> Part:
        # An average of calibrated models is less sure than it should be.
        return LogProbabilities(**self.link(np.log(average + TINY), truth, weights).arrays(), seen=self.seen)

    def predictive(self, predictions: Array, error_scale: float) -> Predictive:
        return Categorical(predictions)

    @staticmethod
    def balancing(targets: Array, weights: Array) -> Array:
        totals = np.bincount(targets, weights)
        return np.divide(1, totals, out=np.zeros_like(totals), where=totals > 0)

    @staticmethod
    def weighed(probabilities: Array, factors: Array) -> Array:
        return probabilities * factors / (probabilities * factors).sum(axis=1, keepdims=True)

    def forest(self, columns: int, **options: Any) -> Any:
        return ensemble.ExtraTreesClassifier(max_features=_tried(columns, 2), **options)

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
class Labels(Target):
    """Several labels for each row, each 0 or 1."""

    outputs: int
    task_name, dtype = "multilabel", np.int64

    @classmethod
    def fit(cls, targets: Array, weights: Array, outputs: int) -> Self:
        return cls(outputs)

    def columns(self, targets: Array) -> Array:
        return targets.astype(np.float32)

    def labels(self, targets: Array) -> Array:
        return targets if self.outputs > 1 else targets[:, 0]

    @staticmethod
    def activate(scores: Tensor) -> Tensor:
        return scores.sigmoid()

    def link(self, scores: Array, truth: Array, weights: Array) -> Link:
        scale, shift = fit_sigmoids(scores, truth, weights)
        return Sigmoid(scale=scale, shift=shift)

    def last_link(self, average: Array, truth: Array, weights: Array) -> Part:
        return Logits(**self.link(logit(average.clip(SUREST, 1 - SUREST)), truth, weights).arrays())

    def predictive(self, predictions: Array, error_scale: float) -> Predictive:
        return Bernoulli(predictions)

    @staticmethod
    def balancing(targets: Array, weights: Array) -> Array:
        present, absent = weights @ targets, weights @ (1 - targets)
        return np.divide(absent, present, out=np.ones_like(present), where=present * absent > 0)

    @staticmethod
    def weighed(probabilities: Array, factors: Array) -> Array:
        return probabilities * factors / np.maximum(1 - probabilities + probabilities * factors, TINY)

    def forest(self, columns: int, **options: Any) -> Any:
        # The squared error of 0 and 1 is the Gini impurity, and a leaf's mean is each label's share.
        return ensemble.ExtraTreesRegressor(max_features=_tried(columns, 2), **options)

    def forest_part(self, nodes: Any) -> Trees:
        return LabelForest.join(nodes, np.full(self.outputs, FREE_VOTE / 2))

    booster, staged_scores = Classes.booster, Classes.staged_scores

    def widen(self, booster: Any, scores: Array) -> Array:
        if len(booster.classes_) == 1:
            return np.full(scores.shape, -UNSEEN_CLASS if booster.classes_[0] else UNSEEN_CLASS)
        return scores


@dataclass
class Number(Target):
    """One number for each row, which is standardised. With a `log_scale` the models learn its logarithm.

    If no target lies on one side of zero, no prediction does: the outputs stay within `bounds`.
    """

    centre: Any
    unit: Any
    log_scale: LogScale | None = None
    bounds: Any = (-np.inf, np.inf)
    task_name, outputs, dtype = "regression", 1, np.float64

    @classmethod
    def fit(cls, targets: Array, weights: Array, outputs: int) -> Self:
        centre, unit = float(targets[0]), 0.0
        if np.ptp(targets):
            centre = float(np.average(targets, weights=weights))
            unit = float(np.sqrt(np.average((targets - centre) ** 2, weights=weights)))
        zero = -INWARD * centre / (unit or np.inf)
        bounds = zero if targets.min() >= 0 else -np.inf, zero if targets.max() <= 0 else np.inf
        return cls(centre, unit, None, bounds)

    def scales(self, targets: Array) -> dict[str, Self]:
        log_scale = LogScale.for_skewed(self.columns(targets)[:, 0])
        return super().scales(targets) | ({LOGARITHM: replace(self, log_scale=log_scale)} if log_scale else {})

    def columns(self, targets: Array) -> Array:
        return (targets[:, None] - self.centre) / (self.unit or np.inf)

    def learnt_columns(self, targets: Array) -> Array:
        return self.log_scale.apply(self.columns(targets)) if self.log_scale else self.columns(targets)

    def labels(self, targets: Array) -> Array:
        return self.learnt_columns(targets)[:, 0]

    def link(self, scores: Array, truth: Array, weights: Array) -> Link:
        return self.log_scale.link(scores[:, 0], truth[:, 0], weights) if self.log_scale else Link(scale=1.0, shift=0.0)

    def last_link(self, average: Array, truth: Array, weights: Array) -> Part:
        return Bounded(lowest=self.bounds[0], highest=self.bounds[1])

    def error_scale(self, predictions: Array, targets: Array, weights: Array) -> Any:
        return np.sqrt(np.average((predictions - targets) ** 2, axis=0, weights=weights))

    def predictive(self, predictions: Array, error_scale: float) -> Predictive:
        return Gaussian.from_errors(predictions, np.array([error_scale]))

    def forest(self, columns: int, **options: Any) -> Any:
        return ensemble.ExtraTreesRegressor(max_features=_tried(columns, MOST_TRIED), **options)

    def forest_part(self, nodes: Any) -> Trees:
        return Trees.join(nodes, np.zeros(self.outputs))

    def booster(self, **options: Any) -> Any:
        return ensemble.HistGradientBoostingRegressor(**options)

    def staged_scores(self, booster: Any, inputs: Array) -> Iterator[Array]:
        return booster.staged_predict(inputs)


class Numbers(Number):
    """Several numbers for each row. `each` is standardised by itself, so that none counts more for its units."""

    task_name = "multioutput"

    def __init__(self, each: list[Number]) -> None:
        self.each, self.outputs = each, len(each)
        self.centre, self.unit, self.bounds = (
            np.array([getattr(one, name) for one in each]).T for name in ("centre", "unit", "bounds")
        )

    @classmethod
    def fit(cls, targets: Array, weights: Array, outputs: int) -> Self:
        return cls([Number.fit(column, weights, 1) for column in targets.T])

    def scales(self, targets: Array) -> dict[str, Self]:
        """The skewed ones go on a log scale together, or none does."""
        each = [one.scales(column).get(LOGARITHM, one) for one, column in zip(self.each, targets.T, strict=True)]
        return Target.scales(self, targets) | ({} if each == self.each else {LOGARITHM: type(self)(each)})

    def columns(self, targets: Array) -> Array:
        return np.hstack([one.columns(column) for one, column in zip(self.each, targets.T, strict=True)])

    def learnt_columns(self, targets: Array) -> Array:
        return np.hstack([one.learnt_columns(column) for one, column in zip(self.each, targets.T, strict=True)])

    labels = learnt_columns

    def link(self, scores: Array, truth: Array, weights: Array) -> Link:
        links = [one.link(scores[:, [at]], truth[:, [at]], weights) for at, one in enumerate(self.each)]
        return Exponential.side_by_side(links)

    def predictive(self, predictions: Array, error_scale: Any) -> Predictive:
        return Gaussians.from_errors(predictions, error_scale[None])


TARGETS: dict[str, type[Target]] = {kind.task_name: kind for kind in (Classes, Labels, Number, Numbers)}


def _tried(columns: int, least: int) -> int:
    """How many columns a forest tries at a split."""
    return min(columns, max(math.isqrt(columns), least))
