import numpy as np

from automodel.estimators.tabular.problem import Problem
from automodel.imputation.splits import Plan


def problem_of(inputs, targets, outputs=1, weights=None, folds=2):
    splits = Plan(1, folds, (1.0,)).splits(np.arange(len(targets)), 0, 1.0)
    weights = np.ones(len(targets)) if weights is None else weights / weights.mean()
    return Problem(inputs.astype(np.float32), targets, weights, outputs, splits, 0)


def waves(rows, outputs=1, noise=0.1, columns=4, seed=0):
    """A target that depends on the first two columns alone."""
    rng = np.random.default_rng(seed)
    inputs = rng.normal(size=(rows, columns)).astype(np.float32)
    target = np.sin(2 * inputs[:, 0]) + inputs[:, 1] / 2 + noise * rng.normal(size=rows)
    return inputs, target if outputs == 1 else np.digitize(target, np.linspace(-1, 1, outputs + 1)[1:-1])
