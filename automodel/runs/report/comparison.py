"""The model's scores, beside those of a linear model, of repeating the last value and of guessing."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from automodel.arrays import Array
from automodel.runs.report.estimates import Estimate, Measure
from automodel.runs.report.targets import TargetPart

# The linear model's rows are limited, so that it costs seconds at most: rows × inputs × outputs.
MOST_NUMBERS, FEWEST_ROWS = 10_000_000, 500


@dataclass(frozen=True)
class Comparison:
    """`table` has each measure of the model, of a linear one if it was fitted on `linear_rows`, of repeating the last
    value if rows are in time, and of the guess.

    The rest is by the first measure. `lead` is 1 if the model clearly beats the linear one, and -1 if it clearly loses.
    """

    table: dict[Measure, list[Estimate]]
    model: Estimate
    guess: Estimate
    beats_guess: bool
    linear_rows: int
    lead: int

    @classmethod
    def of(cls, part: TargetPart, last_values: Array | None = None) -> Self:
        """Only a table gets a linear model."""
        linear, rows = _linear_predictions(part) if part.splits.source.feature_names else (None, 0)
        found = [part.measure(one) for one in (part.values, linear, last_values, part.guess()) if one is not None]
        table = {measure: [one[measure] for one in found] for measure in found[0]}
        first, (model, rival, *_) = next(iter(table.items()))
        sign, guess = 1 if first.higher_is_better else -1, table[first][-1]
        gap = model - rival  # row by row, which is sharper than comparing the two error bars
        lead = int(np.sign(sign * gap.value)) if abs(gap.value) > gap.margin else 0
        return cls(table, model, guess, sign * (model.value - guess.value) > 0, rows, lead)


def _linear_predictions(part: TargetPart) -> tuple[Array, int]:
    splits = part.splits
    features, targets = (tensor.numpy() for tensor in splits.train.tensors)
    weights = np.ones(len(targets)) if splits.weights is None else splits.weights
    most = max(FEWEST_ROWS, MOST_NUMBERS // (features.shape[1] * splits.classes))
    counted = np.random.default_rng(0).permutation(np.flatnonzero(weights))
    rows = counted[:most] if splits.order is None else counted[np.argsort(splits.order[counted], kind="stable")][-most:]
    sample = features[rows].astype(float)
    # An indicator keeps its scale, or the rarest categories would be penalised least.
    scale = np.where(np.isin(sample, (0, 1)).all(axis=0) | (np.ptp(sample, axis=0) == 0), 1, sample.std(axis=0))
    inputs, tested = ((one - sample.mean(axis=0)) / scale for one in (sample, splits.test.tensors[0].numpy()))
    predictions = part.fit_linear(inputs, targets[rows], weights[rows] / weights[rows].mean(), tested)
    return predictions, len(targets) if len(counted) <= most else most
