"""The posterior future: the imputers weighed against the observed targets. See docs/method.md.

For classes, r_i(c) is the imputers' belief that row i's true class is c, and M[c, y] the chance that true class c is
labelled y. A fit is scored by Σ_i log Σ_c r_i(c)·M[c, y_i], and the future label follows q_i(c) ∝ r_i(c)·M[c, y_i].
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import softmax, xlogy

from automodel.arrays import Array
from automodel.imputation.predictive import Gaussian

TEMPERATURES = np.geomspace(0.1, 2, 14)
CLUSTER_TEMPERATURES = np.geomspace(0.01, 0.5, 9)
FEWEST_CONFUSED = 5  # rows
MAX_ITERATIONS = 200
TOLERANCE = 1e-6  # in log likelihood per row
TINY = 1e-12


@dataclass(frozen=True)
class LabelPosterior:
    probabilities: Array
    noise_matrix: Array
    doubt: Array  # 1 − q_i(y_i), the chance that each label is wrong


@dataclass(frozen=True)
class _Fit:
    log_likelihood: float  # per row
    logits: Array  # of r
    matrix: Array
    parameters: int


def target_posterior(means: Array, targets: Array) -> Gaussian:
    """For numbers. A share w of the out-of-fold error is put down to the imputers, and the rest to noise in y.

    w is the root of the out-of-fold R²: the more the imputers explain, the likelier that the rest is signal too.
    """
    error = np.mean((targets - means) ** 2)
    trust = np.sqrt(1 - error / np.var(targets)) if error < np.var(targets) else 0.0
    return Gaussian(means + trust * (targets - means), np.full(len(means), np.sqrt(trust * (1 - trust) * error)))


def fit_label_posterior(probabilities: Array, labels: Array) -> LabelPosterior:
    rows = len(labels)
    log_probabilities = np.log(np.maximum(probabilities, TINY), dtype=np.float64)
    fits = [
        _fit_even(log_probabilities, labels),
        _fit_temperature(log_probabilities, labels, TEMPERATURES),
        _fit_unmixed(probabilities, log_probabilities, labels),
    ]
    best = max(fits, key=lambda fit: rows * fit.log_likelihood - fit.parameters)  # Akaike's criterion
    posterior = softmax(best.logits + np.log(best.matrix + TINY).T[labels], axis=1)
    return LabelPosterior(posterior, best.matrix, 1 - posterior[np.arange(rows), labels])


def _fit_even(logits: Array, labels: Array) -> _Fit:
    """r = softmax(logits / T), and one noise rate, spread evenly over the other classes."""
    rows, classes = logits.shape

    def fit(temperature: float) -> tuple[float, float, float]:
        given = softmax(logits / temperature, axis=1)[np.arange(rows), labels]
        best = minimize_scalar(
            lambda rate: -np.log((1 - rate) * given + rate * (1 - given) / max(classes - 1, 1)).mean(),
            bounds=(1e-9, max(1 - 1 / classes, 1e-8)),
        )
        return -best.fun, best.x, temperature

    log_likelihood, rate, temperature = max(map(fit, TEMPERATURES))
    return _Fit(log_likelihood, logits / temperature, _even(rate, classes), 1)


def _fit_temperature(logits: Array, labels: Array, temperatures: Array) -> _Fit:
    """r = softmax(logits / T), with T from a grid and M by EM."""
    # Grouping the rows by label keeps each iteration at rows × classes.
    sizes = np.bincount(labels, minlength=logits.shape[1])
    by_label = np.split(logits[np.argsort(labels, kind="stable")], np.cumsum(sizes)[:-1])
    fits = (
        (*_fit_noise([softmax(rows / temperature, axis=1) for rows in by_label]), temperature)
        for temperature in temperatures
    )
    log_likelihood, counts, temperature = max(fits, key=lambda fit: fit[0])
    # Confusions that hardly occur are fitted as zero, and cost nothing.
    confusions = int((counts - np.diag(np.diag(counts)) > FEWEST_CONFUSED).sum())
    return _Fit(log_likelihood, logits / temperature, _shrunk(counts), confusions + 1)


def _fit_unmixed(probabilities: Array, log_probabilities: Array, labels: Array) -> _Fit:
    """Imputers learn noise that favours certain classes: for true class c they predict about the row M[c].

    No temperature undoes that. So M comes from clustering the predictions, and r from their distance to each row of M.
    """
    centres = _fit_temperature(log_probabilities, labels, TEMPERATURES[:1]).matrix
    for _ in range(2):
        closeness = probabilities @ centres.T - (centres**2).sum(axis=1) / 2
        clusters = _fit_temperature(closeness, labels, CLUSTER_TEMPERATURES)
        matrix = clusters.matrix
        centres = (centres + matrix) / 2  # A whole step overshoots.
    closeness = log_probabilities @ matrix.T - xlogy(matrix, matrix).sum(axis=1)  # −KL(M[c] ‖ p_i)
    given = matrix.T[labels]

    def objective(values: Array) -> tuple[float, Array]:
        belief = softmax(values[0] * closeness + values[1:], axis=1)
        likelihood = np.maximum((belief * given).sum(axis=1, keepdims=True), TINY)
        slope = (belief - belief * given / likelihood) / len(labels)
        return -np.log(likelihood).mean(), np.append((slope * closeness).sum(), slope.sum(axis=0))

    start, bounds = np.append(1.0, np.zeros(len(matrix))), [(0.5, 30)] + [(-10, 10)] * len(matrix)
    result = minimize(objective, start, jac=True, bounds=bounds, options={"maxiter": 30})
    return _Fit(-result.fun, result.x[0] * closeness + result.x[1:], matrix, clusters.parameters + len(matrix))


def _fit_noise(by_label: list[Array]) -> tuple[float, Array]:
    """EM for M. Returns the mean log likelihood, and the expected count of each (true class, label)."""
    classes, total = len(by_label), sum(map(len, by_label))
    matrix = 0.8 * np.eye(classes) + 0.2 / classes
    counts = np.empty_like(matrix)
    previous = -np.inf
    for _ in range(MAX_ITERATIONS):
        log_likelihood = 0.0
        for label, rows in enumerate(by_label):
            likelihood = np.maximum(rows @ matrix[:, label], TINY)
            counts[:, label] = matrix[:, label] * ((1 / likelihood) @ rows)
            log_likelihood += np.log(likelihood).sum() / total
        if log_likelihood - previous < TOLERANCE:
            break
        previous = log_likelihood
        matrix = counts / np.maximum(counts.sum(axis=1, keepdims=True), TINY)
    return log_likelihood, counts


def _shrunk(counts: Array) -> Array:
    """M, with each row drawn by C pseudo-counts toward even noise of the same overall rate."""
    classes = len(counts)
    rate = max(0.0, 1 - np.trace(counts) / counts.sum())
    smoothed = counts + classes * _even(rate, classes)
    return smoothed / smoothed.sum(axis=1, keepdims=True)


def _even(rate: float, classes: int) -> Array:
    return np.where(np.eye(classes, dtype=bool), 1 - rate, rate / max(classes - 1, 1))
