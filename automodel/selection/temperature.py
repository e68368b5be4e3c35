"""The one temperature fit: how much to sharpen or soften a model's scores, judged by labels that it has not seen."""

import numpy as np
from scipy.special import log_softmax

from automodel.arrays import Array


def fit_temperature(
    scores: Array, label_chances: Array, weights: Array | None = None, *, shifts: bool = True
) -> tuple[float, Array]:
    """The scale, and the shift for each class, under which softmax(scale × scores + shift) best explains the labels.

    One imagined row of no class keeps the scale finite where no row is misjudged, and the shifts are drawn toward 0.

    Args:
        scores: Logits, of shape (rows, classes).
        label_chances: The chance of each row's given label if its true class were each class. One-hot for sure labels.
        weights: How much each row counts.
        shifts: Without them only the scale is fitted.
    """
    from scipy.optimize import minimize  # Slow to import, and prediction does not need it.

    rows, classes = scores.shape
    # Classes first: NumPy is slow along a short last axis.
    centred = np.ascontiguousarray((scores - scores.mean(axis=1, keepdims=True)).T)
    size = np.sqrt(np.mean(centred**2)) + 1e-6
    centred, chances = centred / size, np.ascontiguousarray(label_chances.T)
    shares = np.full(rows, 1 / rows) if weights is None else weights / weights.sum()
    imagined = 1 / (rows + 1)

    def objective(values: Array) -> tuple[float, Array]:
        scale, shift = values[0], values[1:]
        log_probabilities = log_softmax(scale * centred + shift[:, None], axis=0)
        probabilities = np.exp(log_probabilities.clip(min=-700))
        joint = probabilities * chances
        likelihood = joint.sum(axis=0) + np.finfo(np.float64).tiny
        by_row = (1 - imagined) * np.log(likelihood) + imagined * log_probabilities.mean(axis=0)
        slope = (probabilities - (1 - imagined) * joint / likelihood - imagined / classes) * shares
        gradient = np.append(np.sum(slope * centred), slope.sum(axis=1) + shift / rows)
        return shift @ shift / (2 * rows) - by_row @ shares, gradient

    bounds = [(0, None)] + [(None, None) if shifts else (0, 0)] * classes
    start = np.append(1.0, np.zeros(classes))
    found = minimize(objective, start, jac=True, bounds=bounds, options={"maxiter": 40, "ftol": 1e-6}).x
    return float(found[0] / size), found[1:]
