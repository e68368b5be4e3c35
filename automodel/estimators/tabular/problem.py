"""What every kind of model in the ensemble is given, and what it hands back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from automodel.arrays import Array
from automodel.estimators.tabular.targets import Target
from automodel.models.ensemble.model import in_blocks
from automodel.models.ensemble.part import Part
from automodel.models.ensemble.scaling import Link
from automodel.selection.chooser import Choice


class Fold(NamedTuple):
    """One fit: it learns from `rows` of `inputs`, and predicts those `held_out`.

    `inputs` are scaled and in single precision. Folds share them, unless some columns were learnt from the targets.
    """

    inputs: Array
    rows: Array
    held_out: Array
    seed: int

    def scores(self, model: Part) -> Array:
        """A model's scores for the held-out rows."""
        return in_blocks(model, torch.from_numpy(self.inputs[self.held_out])).numpy()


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
        weights: Positive, with a mean of 1.
        whole: The fit to all rows, which holds none out.
    """

    target: Target
    targets: Array
    weights: Array
    folds: Sequence[Fold]
    whole: Fold

    @cached_property
    def truth(self) -> Array:
        """What the models are judged against."""
        return self.target.columns(self.targets)

    def for_scikit_learn(self, rows: Array) -> tuple[Array, Array | None]:
        """These rows' labels and weights. It is faster without equal weights."""
        return self.target.labels(self.targets[rows]), self.weights[rows] if np.ptp(self.weights) else None

    def mean(self, values: Array) -> float:
        """Over the rows, by their weights."""
        return float(np.average(values, weights=self.weights))

    def candidate(self, kind: str, fold_scores: Sequence[Array], finish: Callable[[], Part]) -> Candidate:
        """From a model's scores on each fold's held-out rows."""
        scores = np.empty(self.truth.shape)
        scores[np.concatenate([fold.held_out for fold in self.folds])] = np.concatenate(fold_scores)
        link = self.target.link(scores, self.targets, self.weights)
        predictions = link(torch.from_numpy(scores)).numpy()
        return Candidate(kind, predictions, self.losses(predictions), link, finish)

    def losses(self, predictions: Array) -> Array:
        """Each row's squared error, which for classes is the Brier score."""
        return np.square(predictions - self.truth).sum(axis=1)

    def choose(self, losses: Mapping[str, Array]) -> Choice:
        """The least held-out loss wins: no setting here deserves a near tie more than another."""
        return Choice.among(losses, min(losses, key=lambda name: self.mean(losses[name])), self.weights)

    def best(self, candidates: Sequence[Candidate]) -> Candidate:
        """The one that `choose` picks."""
        return candidates[int(self.choose({str(place): one.losses for place, one in enumerate(candidates)}).chosen)]
