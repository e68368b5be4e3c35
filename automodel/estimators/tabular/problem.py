"""What every kind of model in the ensemble is given, and what it hands back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from automodel.arrays import Array
from automodel.estimators.tabular.targets import Target
from automodel.imputation.folding import foreseeable
from automodel.models.ensemble.model import in_blocks
from automodel.models.ensemble.part import Part
from automodel.models.ensemble.scaling import Link
from automodel.selection.chooser import Choice

Key = TypeVar("Key")


class Fold(NamedTuple):
    """One fit: it learns from `rows` of `inputs`, and predicts those `held_out`.

    `inputs` are scaled and in single precision. Folds share them, unless some columns were learnt from the targets.
    """

    inputs: Array
    rows: Array
    held_out: Array
    seed: int

    def input_range(self) -> Array:
        """Each column's least and greatest value, among the rows that it learns from."""
        known = self.inputs[self.rows]
        return np.stack([known.min(axis=0), known.max(axis=0)])

    def scores(self, model: Part) -> Array:
        """A model's scores for the held-out rows."""
        return in_blocks(model, torch.from_numpy(self.inputs[self.held_out])).numpy()


@dataclass(frozen=True)
class Candidate:
    """A model that may join the ensemble.

    Attributes:
        kind: Such as "networks". The report adds up the weights of each kind.
        predictions: For each judged row, from the fit that did not see it; (rows, outputs), after `link`.
        losses: Of those predictions, for each row.
        finish: Makes the model that predicts new rows. It is called only if the candidate gets some weight.
        cost: About how many microseconds that model takes for a row.
    """

    kind: str
    predictions: Array
    losses: Array
    link: Link
    finish: Callable[[], Part]
    cost: float


@dataclass(frozen=True, eq=False)
class Problem:
    """Rows to learn from, and the folds that all models share.

    Attributes:
        weights: Positive, with a mean of 1.
        whole: The fit to all rows, which holds none out.
        forward: Whether each fold learns from earlier rows alone. Its models are then too old to predict new rows.
        recency: How much more each row counts in learning, for being recent.
        within_range: Whether an input is held within the range of the rows that a model learnt from.
    """

    target: Target
    targets: Array
    weights: Array
    folds: Sequence[Fold]
    whole: Fold
    forward: bool = False
    recency: Array | None = None
    within_range: bool = False

    @cached_property
    def judged(self) -> Array:
        """The rows that some fold holds out, in rising order. Predictions and losses are of these alone."""
        return np.sort(np.concatenate([fold.held_out for fold in self.folds]))

    @cached_property
    def judged_weights(self) -> Array:
        """How much each of those rows counts in every choice."""
        if not self.forward:
            return self.weights
        folds = [(fold.rows, fold.held_out) for fold in self.folds]
        return foreseeable(self.target.columns(self.targets), self.weights, folds)[self.judged]

    @cached_property
    def truth(self) -> Array:
        """What the models are judged against."""
        return self.target.columns(self.targets[self.judged])

    def learning_weights(self, rows: Array) -> Array:
        """How much these rows count in a fit to them."""
        return self.weights[rows] * (1 if self.recency is None else self.recency[rows] / self.recency[rows].mean())

    def for_scikit_learn(self, rows: Array) -> tuple[Array, Array | None]:
        """These rows' labels and weights. It is faster without equal weights."""
        differ = np.ptp(self.weights) or self.recency is not None
        return self.target.labels(self.targets[rows]), self.learning_weights(rows) if differ else None

    def mean(self, values: Array) -> float:
        """Over the judged rows, by their weights."""
        return float(np.average(values, weights=self.judged_weights))

    def calibrated(self, fold_scores: Sequence[Array]) -> tuple[Link, Array]:
        """A model's link and its predictions, from its scores on each fold's held-out rows."""
        by_row = np.argsort(np.concatenate([fold.held_out for fold in self.folds]))
        scores = np.concatenate(fold_scores, dtype=np.float64)[by_row]
        link = self.target.link(scores, self.truth, self.judged_weights)
        return link, link(torch.from_numpy(scores)).numpy()

    def candidate(self, kind: str, fold_scores: Sequence[Array], finish: Callable[[], Part], cost: float) -> Candidate:
        """From the same scores."""
        link, predictions = self.calibrated(fold_scores)
        return Candidate(kind, predictions, self.losses(predictions), link, finish, cost)

    def losses(self, predictions: Array) -> Array:
        """Each row's squared error, which for classes is the Brier score."""
        return np.square(predictions - self.truth).sum(axis=1)

    def choose(self, losses: Mapping[str, Array]) -> Choice:
        """The least held-out loss wins: no setting here deserves a near tie more than another."""
        return Choice.among(losses, None, self.judged_weights)

    def best(self, losses: Mapping[Key, Array]) -> Key:
        """The same for settings of any type."""
        keys = {repr(key): key for key in losses}
        return keys[self.choose({name: losses[key] for name, key in keys.items()}).chosen]
