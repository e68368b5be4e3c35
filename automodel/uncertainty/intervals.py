"""Prediction intervals whose width and skew follow the row."""

import logging
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from automodel.arrays import Array
from automodel.errors import check_number
from automodel.uncertainty.conformal import RegionCalibration, can_vouch, effective_rows, quantile, relative_weights
from automodel.uncertainty.leverage import Leverage
from automodel.uncertainty.spread import Spread

log = logging.getLogger(__name__)

MOST_ROWS = 20_000
MOST_PLACES = 9  # along the predictions, at which the two tails are measured
TAIL_ROWS = 8  # that each tail should hold at each place
PRIOR_TAIL_ROWS = 3  # a tail with this many rows is drawn halfway to the symmetric interval
MOST_GAINED = 0.15  # of the squared error, by averaging; models that memorise their rows would claim more
FEWEST_PILED = 10  # rows at one value, for it to be more than a coincidence
CEILING_SHARE = 0.02  # of the targets at their extreme, which shows that they cannot pass it


@dataclass(frozen=True, eq=False)
class IntervalCalibration(RegionCalibration):
    """Conformal intervals from out-of-fold errors.

    Each error is divided by its row's spread. The two tails of these scores are measured among rows with like
    predictions, and then both are moved out or in until they hold `level` of all rows.

    Attributes:
        scores: The signed errors over their spreads, in rising order.
        predictions: Those rows' out-of-fold predictions.
        weights: Their weights.
        spread: The model of the errors' size.
        least: The smallest training target.
        limits: What no target can pass, below and above. Either may be infinite.
        leverage: For a linear model, how the error grows away from the data.
        zero_chances: For a target that is often 0 and never less, the chance of a 0 at each of `predictions`.
        holds_predictions: Whether an interval reaches its prediction even if that is below 0, where no target was.
    """

    scores: Array
    predictions: Array
    weights: Array
    spread: Spread
    least: float
    limits: Array
    leverage: Leverage | None = None
    zero_chances: Array | None = None
    holds_predictions: bool = False

    @classmethod
    def fit(
        cls,
        predictions: Array,
        targets: Array,
        features: Any = None,
        *,
        weights: Array | None = None,
        groups: ArrayLike | None = None,
        disagreement: float = 0.0,
        leverage: Leverage | None = None,
    ) -> Self:
        """From out-of-fold `predictions`.

        Args:
            predictions: One number for each training row, from models that never saw it.
            targets: The observed numbers.
            features: A matrix of numbers with a row for each, which lets the width follow the inputs.
            weights: How much each row counts.
            groups: The groups that the folds kept together.
            disagreement: If new rows get the average of the folds' models: the variance among those models'
                predictions, averaged over the training rows. The average's squared error is less by about that much.
            leverage: A linear model's. The width then follows the features through it alone.
        """
        weights = relative_weights(weights, len(targets))
        rows = np.flatnonzero(weights)
        least, limits = float(np.min(targets[rows])), _limits(targets[rows])
        if len(rows) > MOST_ROWS:
            rows = np.sort(np.random.default_rng(0).choice(rows, MOST_ROWS, replace=False))
        predictions, weights = np.asarray(predictions[rows], dtype=np.float64), weights[rows]
        errors, features = targets[rows] - predictions, None if features is None else features[rows]
        squared_error = np.average(errors**2, weights=weights) or 1.0
        errors = errors * np.sqrt(1 - min(disagreement / squared_error, MOST_GAINED))
        if leverage is not None:
            errors, features = errors / leverage.stretch(features, weights), None
        codes = None if groups is None else pd.factorize(np.asarray(groups, dtype=object)[rows])[0]
        evidence = weights * effective_rows(weights if codes is None else np.bincount(codes, weights)) / weights.sum()
        spread, spreads = Spread.fit(predictions, errors, evidence, features, codes)
        order = np.argsort(scores := errors / spreads, kind="stable")
        predictions, weights = predictions[order], weights[order]
        zero_chances = _zero_chances(predictions, targets[rows][order] == 0, weights) if least == 0 else None
        return cls(scores[order], predictions, weights, spread, least, limits, leverage, zero_chances, True)

    @property
    def needs_features(self) -> bool:
        return self.leverage is not None or self.spread.forest is not None

    def region(self, values: Array, level: float, features: Any = None) -> Array:
        """The lower and upper end for each row, in two columns. Give `features` if `fit` had them."""
        check_number("level", level, positive=True, below=1)
        places, tails, order = self._at_level(level)
        spreads = self.spread.predict(values, features)
        if self.leverage is not None:
            spreads = spreads * self.leverage.stretch(features)
        offsets = np.clip(_along(values, places, tails), [-np.inf, 0], [0, np.inf])
        ends = self._within_limits(values[:, None] + spreads[:, None] * offsets, values)
        if self.zero_chances is not None:
            # An end just above 0 would miss every 0 at once, however many more they are than the tail may hold.
            ends[np.interp(values, self.predictions[order], self.zero_chances[order]) > (1 - level) / 2, 0] = 0
        if self.holds_predictions:
            ends[:, 0] = np.minimum(ends[:, 0], values)
        return ends

    intervals = region

    @staticmethod
    def covers(region: Array, targets: Array) -> Array:
        return (region[:, 0] <= targets) & (targets <= region[:, 1])

    @lru_cache(maxsize=16)  # noqa: B019 (it keeps a few calibrations alive, and leaves them unchanged)
    def _at_level(self, level: float) -> tuple[Array, Array, Array]:
        """Some places along the predictions, the two ends at each in spreads, and the order of the predictions."""
        places, tails = self._tails(level)
        low, high = _along(self.predictions, places, tails).T
        order = np.argsort(outside := np.maximum(low - self.scores, self.scores - high))
        rows = effective_rows(self.weights)
        tails = tails + quantile(outside[order], level * (1 + 1 / rows), self.weights[order]) * np.array([-1, 1])
        if not can_vouch(rows, level):
            # The largest error is not far enough out, so it is extended as Student's t would extend it.
            reached, wanted = stdtrit(max(rows - 1, 1), [(2 * rows + 1) / (2 * rows + 2), (1 + level) / 2])
            tails = tails * wanted / reached
        return places, tails, np.argsort(self.predictions)

    def _tails(self, level: float) -> tuple[Array, Array]:
        """Some places along the predictions, and the two quantiles of the scores around each."""
        tail, sizes = (1 - level) / 2, np.abs(self.scores)
        order = np.argsort(sizes)
        symmetric = quantile(sizes[order], level, self.weights[order]) * np.array([-1, 1])
        rows_in_tail = tail * effective_rows(self.weights)
        if rows_in_tail < TAIL_ROWS:
            return np.zeros(1), symmetric[None]
        count = int(min(rows_in_tail // TAIL_ROWS, MOST_PLACES))
        ranks = (pd.Series(self.predictions).rank().to_numpy() - 0.5) / len(sizes)
        centres = (np.arange(count) + 0.5) / count
        places, tails = np.unique(np.quantile(self.predictions, centres, method="nearest")), []
        for place in places:
            distance = np.abs(ranks - ranks[np.argmax(self.predictions == place)])
            near = self.weights * np.maximum(0, 1 - distance * count)
            trust = 1 / (1 + PRIOR_TAIL_ROWS / (tail * effective_rows(near)))
            tails.append(trust * quantile(self.scores, np.array([tail, 1 - tail]), near) + (1 - trust) * symmetric)
        return places, np.array(tails)

    def _within_limits(self, ends: Array, predictions: Array) -> Array:
        # Where training rows were predicted below 0 too, the limit is known to hold for such predictions.
        if self.least >= 0 and self.predictions.min() >= 0 and (below := np.count_nonzero(ends[:, 1] < 0)):
            log.warning(
                "%d interval(s) lie wholly below 0, where no training target did, and are moved up. Those rows are "
                "unlike the training rows, so do not rely on their intervals.",
                below,
            )
        if self.least > 0:
            # Positive, yet below all that was seen or is predicted.
            floor = np.where(predictions > 0, np.minimum(predictions, self.least), self.least) / 2
            ends = np.maximum(ends, np.column_stack([floor, np.where(predictions > 0, floor, self.least)]))
        # A limit is never trusted over the prediction, unless it is zero.
        low = self.limits[0] if self.limits[0] == 0 else np.minimum(self.limits[0], predictions)
        return np.clip(
            ends, np.reshape(low, (-1, 1)), np.maximum(self.limits[1], np.maximum(predictions, low))[:, None]
        )


def _along(predictions: Array, places: Array, tails: Array) -> Array:
    return np.column_stack([np.interp(predictions, places, tail) for tail in tails.T])


def _zero_chances(predictions: Array, is_zero: Array, weights: Array) -> Array | None:
    """The share of zeros among rows with like predictions, taken to fall as the prediction rises."""
    from scipy.optimize import isotonic_regression  # Slow to import, and prediction does not need it.

    if is_zero.sum() < FEWEST_PILED:
        return None
    which = np.unique(predictions, return_inverse=True)[1]
    totals = np.bincount(which, weights)
    shares = np.bincount(which, weights * is_zero) / totals
    return isotonic_regression(shares, weights=totals, increasing=False).x[which]


def _limits(targets: Array) -> Array:
    """Zero for targets that are never negative, and an extreme at which many rows of a finely graded target lie."""
    values, counts = np.unique(targets, return_counts=True)
    piled = (counts[[0, -1]] >= max(FEWEST_PILED, CEILING_SHARE * len(targets))) & (len(values) > 20)
    return np.where(piled, values[[0, -1]], [0 if values[0] >= 0 else -np.inf, np.inf]).astype(np.float64)
