"""Letting held-out rows choose each regulariser's setting, one ladder at a time. See docs/method.md."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from automodel.arrays import Array
from automodel.fitting.loop import Trial
from automodel.fitting.regularizers import BaseRegularizer, Ladder, NotTried, Situation
from automodel.fitting.regularizers.mix import Mix
from automodel.imputation.engine import FoldFitter
from automodel.imputation.execution.cache import Fold
from automodel.imputation.predictive import Predictive
from automodel.selection.chooser import Choice, walk


@dataclass(frozen=True)
class Decision:
    """The regularisers at their chosen settings, and the evidence for each, by name."""

    mix: Mix = field(default_factory=Mix)
    choices: dict[str, Choice] = field(default_factory=dict)


@dataclass(frozen=True)
class Trials:
    """Fits each candidate to the same rows, from the same weights and on the same batches, so that losses pair up.

    Attributes:
        trials: The fits that each candidate gets, but for their regularisers.
        targets: The given ones, of all rows.
        weights: How much each row counts, if they differ.
        noise_matrix: How the targets err, if they do. A candidate is then judged on the classes that they point to.
    """

    fitter: FoldFitter
    trials: Sequence[Trial]
    targets: Array
    weights: Array | None = None
    noise_matrix: Array | None = None
    _tried: list[tuple[float, Mix]] = field(default_factory=list, init=False)

    def decide(self, regularizers: Mapping[str, BaseRegularizer], situation: Situation) -> Decision:
        """Walk each ladder in turn, with the earlier ones at their chosen setting and the later at their default."""
        ladders: dict[str, Ladder] = {}
        choices: dict[str, Choice] = {}
        for name, regularizer in regularizers.items():
            try:
                ladders[name] = regularizer.ladder(situation)
            except NotTried as reason:
                choices[name] = Choice(f"not tried: {reason}", {})
        mix = Mix({name: (regularizers[name], ladders[name].default) for name in ladders})
        for name, ladder in ladders.items():
            mix, first = self._walk(mix, name, ladder.settings)
            mix, second = self._walk(mix, name, regularizers[name].variations(mix.parts[name][1], situation))
            choices[name] = Choice(second.chosen, first.held_out_loss | second.held_out_loss)
        return Decision(mix, {name: choices[name] for name in regularizers})

    def best(self) -> Mix | None:
        """The candidate with the least held-out loss so far, by however little."""
        return min(self._tried, key=lambda item: item[0])[1] if self._tried else None

    def held_out_by(self, mix: Mix) -> tuple[Array, Predictive] | None:
        """The rows that a candidate was judged on and its predictions for them, if it was tried."""
        if all(repr(mix) != repr(tried) for _, tried in self._tried):
            return None
        parts = [fold.predictive for fold in self._folds(mix)]
        return self._held_out, parts[0].assemble(parts, [np.arange(len(self._held_out))])

    def _folds(self, mix: Mix) -> list[Fold]:
        return self.fitter.folds([replace(trial, mix=mix) for trial in self.trials], remember=True)

    def _walk(self, mix: Mix, name: str, settings: Sequence[Any]) -> tuple[Mix, Choice]:
        regularizer, current = mix.parts[name]
        named, default = {regularizer.describe(item): item for item in settings}, regularizer.describe(current)
        if len(named) == 1 or default not in named:
            return mix, Choice(default, {})
        choice = walk(
            list(named), default, lambda label: self._row_losses(mix.changed(name, named[label])), self._judged_weights
        )
        return mix.changed(name, named[choice.chosen]), choice

    def _row_losses(self, mix: Mix) -> Array:
        """A row that is held out in several rounds counts once, with its mean loss."""
        folds = self._folds(mix)
        rows, predictions = self._held_out, np.concatenate([fold.predictive.expectation() for fold in folds])
        losses = folds[0].predictive.held_out_losses(predictions, self.targets[rows], self.noise_matrix)
        _, places, counts = np.unique(rows, return_inverse=True, return_counts=True)
        by_row = np.bincount(places, losses) / counts
        self._tried.append((np.average(by_row, weights=self._judged_weights), mix))
        return by_row

    @property
    def _held_out(self) -> Array:
        return np.concatenate([trial.held_out for trial in self.trials])

    @property
    def _judged_weights(self) -> Array | None:
        weights = None if self.weights is None else self.weights[np.unique(self._held_out)]
        return weights if weights is not None and weights.any() else None
