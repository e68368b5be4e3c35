"""The posterior future: the imputers weighed against the observed targets.

For classes, with tempered probabilities p_T ∝ p^(1/T), and M[c, y] the chance that true class c is labelled y, T and M
maximise Σ_i log Σ_c p_T,i(c)·M[c, y_i]. Row i's future label then follows q_i(c) ∝ p_T,i(c)·M[c, y_i].
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from automodel.imputation.predictive import Array, Gaussian

TEMPERATURES = np.geomspace(0.1, 2, 14)
MAX_ITERATIONS = 200
TOLERANCE = 1e-6  # in log likelihood per row
FLOOR = 1e-12


@dataclass(frozen=True)
class LabelPosterior:
    probabilities: Array
    noise_matrix: Array
    temperature: float
    doubt: Array  # 1 − q_i(y_i), the chance that each label is wrong


def target_posterior(means: Array, targets: Array) -> Gaussian:
    """For numbers. A share w of the out-of-fold error is put down to the imputers, and the rest to noise in y.

    w is the out-of-fold R²: the more of the target the imputers explain, the likelier that the rest is signal too.
    """
    error = np.mean((targets - means) ** 2)
    trust = 1 - error / np.var(targets) if error < np.var(targets) else 0.0
    return Gaussian(means + trust * (targets - means), np.full(len(means), np.sqrt(trust * (1 - trust) * error)))


def fit_label_posterior(probabilities: Array, labels: Array) -> LabelPosterior:
    classes = probabilities.shape[1]
    log_probabilities = np.log(np.maximum(probabilities, FLOOR), dtype=np.float64)
    # Grouping the rows by label keeps each iteration at rows × classes.
    order = np.argsort(labels, kind="stable")
    by_label = np.split(log_probabilities[order], np.cumsum(np.bincount(labels, minlength=classes))[:-1])
    fits = (
        (*_fit_noise([softmax(rows / temperature, axis=1) for rows in by_label]), temperature)
        for temperature in TEMPERATURES
    )
    _, counts, temperature = max(fits, key=lambda fit: fit[0])
    matrix = _shrunk(counts)
    posterior = softmax(log_probabilities / temperature + np.log(matrix + FLOOR).T[labels], axis=1)
    doubt = 1 - posterior[np.arange(len(labels)), labels]
    return LabelPosterior(posterior, matrix, float(temperature), doubt)


def _fit_noise(by_label: list[Array]) -> tuple[float, Array]:
    """EM for M. Returns the mean log likelihood, and the expected count of each (true class, label)."""
    classes, total = len(by_label), sum(map(len, by_label))
    matrix = 0.8 * np.eye(classes) + 0.2 / classes
    counts = np.empty_like(matrix)
    previous = -np.inf
    for _ in range(MAX_ITERATIONS):
        log_likelihood = 0.0
        for label, rows in enumerate(by_label):
            likelihood = np.maximum(rows @ matrix[:, label], FLOOR)
            counts[:, label] = matrix[:, label] * ((1 / likelihood) @ rows)
            log_likelihood += np.log(likelihood).sum() / total
        if log_likelihood - previous < TOLERANCE:
            break
        previous = log_likelihood
        matrix = counts / np.maximum(counts.sum(axis=1, keepdims=True), FLOOR)
    return log_likelihood, counts


def _shrunk(counts: Array) -> Array:
    """M, with each row drawn by C pseudo-counts toward even noise of the same overall rate."""
    classes = len(counts)
    rate = max(0.0, 1 - np.trace(counts) / counts.sum())
    even = np.full_like(counts, rate / max(classes - 1, 1))
    np.fill_diagonal(even, 1 - rate)
    smoothed = counts + classes * even
    return smoothed / smoothed.sum(axis=1, keepdims=True)
