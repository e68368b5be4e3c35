"""What every kind of model in the ensemble is given, and what it hands back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from automodel.arrays import Array
from automodel.estimators.tabular.links import LogScale, calibrate
from automodel.imputation.splits import Split
from automodel.models.ensemble.part import Part
from automodel.models.ensemble.scaling import Link


@dataclass(frozen=True)
class Candidate:
    """A model that may join the ensemble.

    Attributes:
        kind: Such as "networks". The report adds up the weights of each kind.
        predictions: For each row, from the fit that did not see it; (rows, outputs), after `link`.
        losses: Of those predictions, for each row.
        finish: Makes the model that predicts new rows. It is called only if the candidate gets some weight.
    """

    kind: str
    predictions: Array
    losses: Array
    link: Link
    finish: Callable[[], Part]


@dataclass(frozen=True)
class Problem:
    """Rows to learn from, and the folds that all models share.

    Attributes:
        inputs: Scaled, in single precision.
        targets: Class indices, or standardised numbers.
        weights: Positive, with a mean of 1.
        outputs: The number of classes, or 1 for a number.
        log_scale: If given, models are fitted to the target's logarithm. They are still judged on the target itself.
    """

    inputs: Array
    targets: Array
    weights: Array
    outputs: int
    splits: Sequence[Split]
    seed: int
    log_scale: LogScale | None = None

    @cached_property
    def fitted_targets(self) -> Array:
        """What the models are fitted to."""
        return self.targets if self.log_scale is None else self.log_scale.apply(self.targets)

    def as_columns(self, targets: Array) -> Array:
        """Targets in the shape of predictions: one column for a number, and one of 0 or 1 for each class."""
        return targets[:, None] if self.outputs == 1 else np.eye(self.outputs, dtype=np.float32)[targets]

    def sample_weight(self, rows: Array) -> Array | None:
        """These rows' weights for scikit-learn, which is faster without equal ones."""
        return self.weights[rows] if np.ptp(self.weights) else None

    def mean(self, values: Array) -> float:
        """Over the rows, by their weights."""
        return float(np.average(values, weights=self.weights))

    def candidate(self, kind: str, fold_scores: Sequence[Array], finish: Callable[[], Part]) -> Candidate:
        """From a model's scores on each fold's held-out rows."""
        scores = np.empty((len(self.targets), self.outputs))
        scores[np.concatenate([split.held_out for split in self.splits])] = np.concatenate(fold_scores)
        if self.outputs > 1:
            link = calibrate(scores, self.targets, self.weights)
        else:
            link = Link() if self.log_scale is None else self.log_scale.link(scores[:, 0], self.targets, self.weights)
        predictions = link(torch.from_numpy(scores)).numpy()
        return Candidate(kind, predictions, self.losses(predictions), link, finish)

    def losses(self, predictions: Array) -> Array:
        """Each row's squared error, which for classes is the Brier score."""
        return np.square(predictions - self.as_columns(self.targets)).sum(axis=1)

    def best(self, candidates: Sequence[Candidate]) -> Candidate:
        """The one with the least held-out loss."""
        return min(candidates, key=lambda candidate: self.mean(candidate.losses))
