"""S.13: how near the chosen depth is to the best one, beside that of five-fold cross-validation."""

from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
from sklearn.model_selection import KFold
from sklearn.tree import DecisionTreeClassifier

from automodel import AMDecisionTreeClassifier
from automodel.arrays import Array
from scripts.store import Store
from scripts.studies.published import TREE_CONSISTENCY, TREE_REGRET, beside
from scripts.tables import mean_and_error, table

ROWS, COLUMNS = 100, 50
SETTINGS = list(product((3, 5, 10, 20), (0.1, 0.3)))


@cache
def trial(active: int, noise: float, seed: int) -> tuple[Array, Array]:
    """For AM and for cross-validation: the test accuracy lost against the best depth, and the depth less that one."""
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
    tested, chosen = accuracies(train, test), np.array([ours.max_depth_ - 1, validated.argmax()])
    return tested.max() - tested[chosen], chosen - tested.argmax()


def regrets(active: int, noise: float, repeats: int) -> list[Any]:
    ours, theirs = np.transpose([trial(active, noise, seed)[0] for seed in range(repeats)])
    return [mean_and_error(values) for values in (ours, theirs, ours - theirs)]


def depth_gaps(active: int, noise: float, repeats: int) -> list[Any]:
    return np.transpose([trial(active, noise, seed)[1] for seed in range(repeats)]).tolist()


def measured(store: Store, repeats: int = 100, depth_repeats: int = 30) -> tuple[list[Any], Array]:
    """Each setting's regrets, and the gaps to the best depth by setting, method and data set."""
    lost = [store.get("{} {}".format(*one), partial(regrets, *one, repeats)) for one in SETTINGS]
    gaps = [store.get("depths {} {}".format(*one), partial(depth_gaps, *one, depth_repeats)) for one in SETTINGS]
    return lost, np.array(gaps)


def run(store: Store) -> str:
    lines = []
    for place, (setting, (*lost, difference), gaps) in enumerate(zip(SETTINGS, *measured(store), strict=True)):
        regret = [beside(ours, theirs, place) for ours, theirs in zip(lost, TREE_REGRET.values(), strict=True)]
        hits = zip(map(mean_and_error, gaps == 0), TREE_CONSISTENCY.values(), strict=True)
        lines.append([*map(str, setting), *regret, difference, *(beside(ours, theirs, place) for ours, theirs in hits)])
    return table(["ν", "σ", "AM's regret", "CV's regret", "Difference", "AM's consistency", "CV's consistency"], lines)
