"""Candidate explanations of how the given labels arose, each fitted to the out-of-fold predictions.

r_i(c) is the belief that row i's true class is c, and M[c, y] the chance that true class c is labelled y. Each model
maximises Σ_i log Σ_c r_i(c)·M[c, y_i]. `posterior.py` decides which of them to believe.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.sparse import csr_array
from scipy.special import softmax, xlogy

from automodel.arrays import Array

TEMPERATURES = np.geomspace(0.1, 2, 14)
CLUSTER_TEMPERATURES = np.geomspace(0.01, 0.5, 9)
FEWEST_CONFUSED = 5  # rows
MAX_ITERATIONS = 200
TOLERANCE = 1e-6  # in log likelihood per row
TINY = 1e-12


@dataclass(frozen=True)
class NoiseModel:
    """A fitted belief r about each row's true class, and the noise matrix M."""

    log_likelihood: float  # per row
    logits: Array  # of r
    matrix: Array
    parameters: int

    def merit(self, cost: float) -> float:
        """The log likelihood of all rows, less `cost` for each parameter. A cost of 1 is Akaike's criterion."""
        return len(self.logits) * self.log_likelihood - cost * self.parameters

    def posterior(self, labels: Array) -> Array:
        """q_i(c) ∝ r_i(c)·M[c, y_i]: the belief about each row's true class once its label is seen."""
        return softmax(self.logits + np.log(self.matrix + TINY).T[labels], axis=1)


def fit_even(logits: Array, labels: Array, *, noisy: bool = True) -> NoiseModel:
    """r = softmax(slope·logits + an intercept for each class), and one noise rate, spread evenly over the classes.

    Without `noisy` the rate is zero, which says that every label is right and the classes merely overlap.
    """
    rows, classes = logits.shape
    by_class, given_at = np.ascontiguousarray(logits.T), (labels, np.arange(rows))
    spread = 1 / max(classes - 1, 1)

    def objective(values: Array) -> tuple[float, Array]:
        rate, slope, intercepts = np.exp(values[0]), np.exp(values[1]), values[2:]
        belief = softmax(slope * by_class + intercepts[:, None], axis=0)
        given = belief[given_at]
        likelihood = (1 - rate) * given + rate * spread * (1 - given)
        pull = given * (1 - rate - rate * spread) / likelihood
        gradient = belief * pull
        gradient[given_at] -= pull
        by_rate = rate * ((given - spread * (1 - given)) / likelihood).sum()
        # A standard normal prior on the intercepts keeps a class with few rows finite.
        loss = intercepts @ intercepts / 2 - np.log(likelihood).sum()
        gradients = [by_rate, slope * np.vdot(gradient, by_class), *(gradient.sum(axis=1) + intercepts)]
        return loss / rows, np.array(gradients) / rows

    rates = np.log([0.1 / rows, max(0.95 - 1 / classes, 0.1)] if noisy else [TINY, TINY])
    start = np.array([np.log(0.1), 1.0] if noisy else [rates[0], 0.0])
    bounds = [tuple(rates), (-3, 3)] + [(None, None)] * classes
    best = minimize(objective, np.append(start, np.zeros(classes)), jac=True, bounds=bounds, options={"maxiter": 60})
    rate, slope = np.exp(best.x[:2])
    return NoiseModel(-best.fun, slope * logits + best.x[2:], _even(rate, classes), classes + noisy)


def fit_even_on_grid(logits: Array, labels: Array) -> NoiseModel:
    """As `fit_even`, but with no intercepts and a temperature from a grid."""
    rows, classes = logits.shape

    def fit(temperature: float) -> tuple[float, float, float]:
        given = softmax(logits / temperature, axis=1)[np.arange(rows), labels]
        best = minimize_scalar(
            lambda rate: -np.log((1 - rate) * given + rate * (1 - given) / max(classes - 1, 1)).mean(),
            bounds=(1e-9, max(1 - 1 / classes, 1e-8)),
        )
        return -best.fun, best.x, temperature

    log_likelihood, rate, temperature = max(map(fit, TEMPERATURES))
    return NoiseModel(log_likelihood, logits / temperature, _even(rate, classes), 1)


def fit_confusions(logits: Array, labels: Array, temperatures: Array = TEMPERATURES) -> NoiseModel:
    """Each class has its own chance of each wrong label: r = softmax(logits / T), T from a grid, and M by EM."""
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
    return NoiseModel(log_likelihood, logits / temperature, _shrunk(counts), confusions + 1)


def fit_learnt_confusions(probabilities: Array, log_probabilities: Array, labels: Array) -> NoiseModel:
    """Imputers learn noise that favours certain classes: for true class c they predict about the row M[c].

    No temperature undoes that. So M comes from clustering the predictions, and r from their distance to each row of M.
    """
    centres = fit_confusions(log_probabilities, labels, TEMPERATURES[:1]).matrix
    for _ in range(2):
        closeness = probabilities @ centres.T - (centres**2).sum(axis=1) / 2
        clusters = fit_confusions(closeness, labels, CLUSTER_TEMPERATURES)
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
    return NoiseModel(-result.fun, result.x[0] * closeness + result.x[1:], matrix, clusters.parameters + len(matrix))


def fit_few_confusions(logits: Array, labels: Array, pairs: Array, start: Array) -> NoiseModel:
    """As `fit_even`, but each of the `pairs` (true class, label) has a rate of its own, first taken from `start`.

    With the intercepts free, a pair gains only if its wrong label goes on appearing deep inside the true class.
    """
    (rows, classes), count = logits.shape, int(pairs.sum())
    others = ~pairs & ~np.eye(classes, dtype=bool)
    by_label = csr_array((np.ones(rows), (labels, np.arange(rows))), shape=(classes, rows))

    def parts(values: Array) -> tuple[Array, Array]:
        log_odds = others * values[1]
        log_odds[pairs] = values[2 : 2 + count]
        return np.exp(values[0]) * logits + values[2 + count :], softmax(log_odds, axis=1)

    def objective(values: Array) -> tuple[float, Array]:
        (scores, matrix), intercepts = parts(values), values[2 + count :]
        belief, given = softmax(scores, axis=1), matrix.T[labels]
        likelihood = (belief * given).sum(axis=1, keepdims=True)
        share = belief / likelihood
        by_score, by_entry = belief - share * given, -(by_label @ share).T
        by_odds = matrix * (by_entry - (by_entry * matrix).sum(axis=1, keepdims=True))
        # The prior is wider than in `fit_even`, since a confusion that imputers have learnt moves the intercepts far.
        loss = intercepts @ intercepts / 8 - np.log(likelihood).sum()
        by_slope, by_intercept = np.vdot(by_score, scores - intercepts), by_score.sum(axis=0) + intercepts / 4
        return loss / rows, np.concatenate([[by_slope, by_odds[others].sum()], by_odds[pairs], by_intercept]) / rows

    odds = (start / np.maximum(np.diag(start), TINY)[:, None])[pairs]
    first = np.concatenate([[1, np.log(0.01 / classes)], np.log(odds), np.zeros(classes)])
    bounds = [(-3, 3.4), (-20, 0)] + [(-12, 0)] * count + [(None, None)] * classes
    best = minimize(objective, first, jac=True, bounds=bounds, options={"maxiter": 100})
    scores, matrix = parts(best.x)
    confused_rows = matrix * softmax(scores, axis=1).sum(axis=0)[:, None]
    return NoiseModel(-best.fun, scores, matrix, classes + 1 + int((confused_rows[pairs] > FEWEST_CONFUSED).sum()))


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
