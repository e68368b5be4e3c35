"""How good predictions are, in the same figures for every kind of model."""

import numpy as np

from automodel.arrays import Array


def scores(predictions: Array, targets: Array, variance: float = 1.0, weights: Array | None = None) -> dict[str, float]:
    """The `loss` and `error` of class probabilities, or the `loss` and `rmse` of numbers.

    The loss is what a network minimises: the log loss, or half the squared error over the targets' `variance`.
    """
    if predictions.ndim == 1:
        squared = float(np.average((predictions - targets) ** 2, weights=weights))
        return {"loss": squared / 2 / (variance or 1.0), "rmse": squared**0.5}
    given = np.maximum(predictions[np.arange(len(targets)), targets], np.finfo(predictions.dtype).tiny)
    by_row = {"loss": -np.log(given), "error": predictions.argmax(axis=1) != targets}
    return {name: float(np.average(values, weights=weights)) for name, values in by_row.items()}
