"""How good the predictions for the test rows are, and where they go wrong."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from automodel.arrays import Array
from automodel.data.splits import DataSplits
from automodel.uncertainty.conformal import Forecast

BANDS, FEWEST_IN_BAND = 4, 10


@dataclass(frozen=True)
class Score:
    """One figure for the model, and for always guessing the commonest class or the mean."""

    name: str
    meaning: str
    model: float
    guess: float
    is_share: bool = False


def number_scores(forecast: Forecast, splits: DataSplits) -> list[Score]:
    """The mean absolute error, the root mean squared error, and R²."""
    targets, weights = splits.test.tensors[1].numpy(), splits.test_weights
    guess = np.average(splits.train.tensors[1].numpy(), weights=splits.weights)
    errors = np.stack([forecast.values - targets, guess - targets])
    absolute, squared = (np.average(loss, axis=1, weights=weights) for loss in (np.abs(errors), errors**2))
    scores = [
        Score("Mean absolute error (MAE)", "how far off a prediction is on average", *absolute),
        Score("Root mean squared error (RMSE)", "the same, with large misses counting more", *np.sqrt(squared)),
    ]
    if variance := np.average((targets - np.average(targets, weights=weights)) ** 2, weights=weights):
        scores.append(Score("R²", "the share of the variation explained; 1 is perfect", *(1 - squared / variance)))
    return scores


def class_scores(forecast: Forecast, splits: DataSplits) -> list[Score]:
    """Accuracy, balanced accuracy and AUC. Test rows with an unknown label count against accuracy alone."""
    labels, weights = splits.test.tensors[1].numpy(), _weights(splits)
    guess = np.bincount(splits.train.tensors[1].numpy(), splits.weights).argmax()
    totals = np.bincount(labels, weights)
    present = np.flatnonzero(totals)
    right = [weights * (answer == labels) for answer in (forecast.values.argmax(axis=1), guess)]
    accuracy = [(1 - splits.unknown_label_share) * hits.sum() / weights.sum() for hits in right]
    balanced = [float(np.mean(np.bincount(labels, hits)[present] / totals[present])) for hits in right]
    scores = [
        Score("Accuracy", "the share of rows that are right", accuracy[0], accuracy[1], is_share=True),
        Score("Balanced accuracy", "the same, with each class counting alike", balanced[0], balanced[1], is_share=True),
    ]
    if len(present) > 1:
        from sklearn.metrics import roc_auc_score  # Here, since it takes a second to load.

        areas = [roc_auc_score(labels == one, forecast.values[:, one], sample_weight=weights) for one in present]
        meaning = "how often a class's own row gets a higher probability than another row; 1 is perfect"
        scores.append(Score("AUC", meaning, float(np.mean(areas)), 0.5))
    return scores


def _weights(splits: DataSplits) -> Array:
    return np.ones(len(splits.test)) if splits.test_weights is None else splits.test_weights


def confusion(forecast: Forecast, splits: DataSplits) -> Array:
    """How many test rows of the class of a row were predicted as the class of a column."""
    pairs = splits.test.tensors[1].numpy(), forecast.values.argmax(axis=1)
    return coo_array((np.ones(len(pairs[0]), int), pairs), shape=(splits.classes, splits.classes)).toarray()


def by_class(forecast: Forecast, splits: DataSplits) -> list[dict[str, Any]]:
    """Figures for each class, counting rows, with the class that is found least often first."""
    names, counts, labels = splits.source.class_names, confusion(forecast, splits), splits.test.tensors[1].numpy()
    covered = None if forecast.region is None else np.bincount(labels, forecast.covers(labels), len(names))
    classes: list[dict[str, Any]] = []
    for one, (name, rows, called) in enumerate(zip(names, counts.sum(axis=1), counts.sum(axis=0), strict=True)):
        classes.append(
            {
                "name": name,
                "rows": int(rows),
                "recall": counts[one, one] / rows if rows else None,
                "precision": counts[one, one] / called if called else None,
                "coverage": covered[one] / rows if rows and covered is not None else None,
            }
        )
    return sorted(classes, key=lambda item: 2 if item["recall"] is None else item["recall"])


def largest_off_diagonal(matrix: Array, most: int) -> list[tuple[int, int, float]]:
    """The row, column and value of the largest entries that are above 0 and off the diagonal."""
    others = matrix * (1 - np.eye(len(matrix)))
    rows, columns = np.nonzero(others > 0)
    order = np.argsort(-others[rows, columns], kind="stable")[:most]
    return [(int(rows[one]), int(columns[one]), float(others[rows[one], columns[one]])) for one in order]


def by_size(forecast: Forecast, splits: DataSplits) -> list[dict[str, Any]]:
    """The error among low, middling and high predictions, counting rows."""
    targets, values = splits.test.tensors[1].numpy(), forecast.values
    if (count := min(BANDS, len(targets) // FEWEST_IN_BAND)) < 2:
        return []
    covered = None if forecast.region is None else forecast.covers(targets)
    return [
        {
            "low": values[rows].min(),
            "high": values[rows].max(),
            "rows": len(rows),
            "error": np.abs(values[rows] - targets[rows]).mean(),
            "coverage": None if covered is None else covered[rows].mean(),
        }
        for rows in np.array_split(values.argsort(), count)
    ]
