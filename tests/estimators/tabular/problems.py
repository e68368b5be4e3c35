import numpy as np

from automodel.estimators.tabular.problem import Fold, Problem
from automodel.estimators.tabular.targets import Classes, Number


def target_of(outputs):
    return Number(0.0, 1.0) if outputs == 1 else Classes(np.ones(outputs, dtype=bool))


def problem_of(inputs, targets, outputs=1, weights=None):
    inputs, rows = inputs.astype(np.float32), np.arange(len(targets))
    folds = [Fold(inputs, rows[rows % 2 != fold], rows[rows % 2 == fold], fold) for fold in range(2)]
    weights = np.ones(len(targets)) if weights is None else weights / weights.mean()
    return Problem(target_of(outputs), targets, weights, folds, Fold(inputs, rows, rows[:0], 0))


def equal_gains(problem):
    return np.ones((len(problem.folds), problem.whole.inputs.shape[1]))


def waves(rows, outputs=1, noise=0.1, columns=4, seed=0):
    """A target that depends on the first two columns alone."""
    rng = np.random.default_rng(seed)
    inputs = rng.normal(size=(rows, columns)).astype(np.float32)
    target = np.sin(2 * inputs[:, 0]) + inputs[:, 1] / 2 + noise * rng.normal(size=rows)
    return inputs, target if outputs == 1 else np.digitize(target, np.linspace(-1, 1, outputs + 1)[1:-1])


def several_labels(rows, seed=0):
    """Inputs, two common labels and a rare one, and their true log odds."""
    rng = np.random.default_rng(seed)
    inputs = rng.normal(size=(rows, 4)).astype(np.float32)
    logits = 3 * inputs[:, :3] - [0, 1, 4]
    return inputs, (logits + rng.logistic(size=logits.shape) > 0).astype(int), logits


def several_numbers(rows, seed=0):
    """The last is skewed, and never negative."""
    inputs, first = waves(rows, noise=0.4, seed=seed)
    noise = np.random.default_rng(seed + 100).normal(size=(rows, 2))
    return inputs, np.column_stack([first, inputs[:, 2] + noise[:, 0] / 3, np.exp(inputs[:, 3] / 2 + noise[:, 1] / 10)])
