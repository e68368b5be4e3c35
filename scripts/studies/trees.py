"""S.13: the test accuracy lost against the best depth, beside that of five-fold cross-validation."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
from sklearn.model_selection import KFold
from sklearn.tree import DecisionTreeClassifier

from automodel import AMDecisionTreeClassifier
from automodel.arrays import Array
from scripts.store import Store
from scripts.tables import mean_and_error, table

ROWS, COLUMNS = 100, 50
SETTINGS = list(product((3, 5, 10, 20), (0.1, 0.3)))
PAPER_AM = (0.004, 0.019, 0.026, 0.022, 0.019, 0.019, 0.020, 0.017)
PAPER_CV = (0.007, 0.026, 0.033, 0.030, 0.026, 0.023, 0.022, 0.019)


def regret(active: int, noise: float, seed: int) -> tuple[float, float]:
    rng = np.random.default_rng([seed, active, round(10 * noise)])
    features = rng.integers(2, size=(ROWS + 2000, COLUMNS)).astype(np.float32)
    labels = rng.normal(features[:, :active].mean(axis=1), noise) > 0.5
    train, test = np.arange(ROWS), np.arange(ROWS, len(labels))
    ours = AMDecisionTreeClassifier(random_state=seed).fit(features[train], labels[train])

    def accuracies(fitted: Array, judged: Array) -> Array:
        trees = (
            DecisionTreeClassifier(max_depth=depth, random_state=ours.estimator_.random_state)
            for depth in range(1, len(ours.future_losses_) + 1)
        )
        predictions = [tree.fit(features[fitted], labels[fitted]).predict(features[judged]) for tree in trees]
        return np.mean(predictions == labels[judged], axis=1)

    validated = np.mean([accuracies(*fold) for fold in KFold(5, shuffle=True, random_state=seed).split(train)], axis=0)
    lost = (tested := accuracies(train, test)).max() - tested
    return lost[ours.max_depth_ - 1], lost[validated.argmax()]


def regrets(active: int, noise: float, repeats: int) -> list[Any]:
    ours, theirs = np.transpose([regret(active, noise, seed) for seed in range(repeats)])
    return [mean_and_error(values) for values in (ours, theirs, ours - theirs)]


def run(store: Store, repeats: int = 100) -> str:
    lines = [
        [*map(str, setting), *store.get(f"{setting[0]} {setting[1]}", partial(regrets, *setting, repeats)), am, cv]
        for setting, am, cv in zip(SETTINGS, PAPER_AM, PAPER_CV, strict=True)
    ]
    return table(["ν", "σ", "AM", "5-fold CV", "Difference", "Paper's AM", "Paper's CV"], lines)
