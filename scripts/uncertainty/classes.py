"""Doubtful labels beside cleanlab's, and 90% sets beside MAPIE's, all from the same out-of-fold probabilities."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from joblib import Memory
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import average_precision_score
from torch.utils.data import TensorDataset

from automodel import AMDataModule
from automodel.arrays import Array
from automodel.imputation.record import Imputation
from automodel.imputation.repeats import group_repeats
from automodel.models.networks import fully_connected
from automodel.runs.outcome import member
from automodel.uncertainty.sets import SetCalibration
from scripts.bench.data import LOOKALIKES, confuse, images
from scripts.real_tables import read_table
from scripts.store import Store
from scripts.tables import mean_and_error, table
from scripts.uncertainty.inputs import LEVEL, split_matrix

TABLES = ("credit-g", "vehicle", "bank-marketing", "phoneme")
IMAGES = {"6,000 MNIST": (partial(images, "mnist", rows=6000), LOOKALIKES["mnist"])}
CLEANLAB_SCORES = ("self_confidence", "normalized_margin", "confidence_weighted_entropy")
SPLITS, IMAGE_SEEDS = 3, 2
DRAWS = 4  # of the few wrong labels, for each split


def _impute(inputs: Array, labels: Array, new: Array, width: int, seed: int) -> tuple[Imputation, Array]:
    """The imputation, and the imputers' mean for the `new` rows."""
    model_fn = partial(fully_connected, inputs.shape[1:], int(labels.max()) + 1, width)
    rows = TensorDataset(torch.tensor(inputs).float(), torch.tensor(labels))
    data = AMDataModule(rows, model_fn, groups=group_repeats(inputs), seed=seed, multiples=[0.1], inputs="observed")
    data.keeps_imputers = True
    model, outputs = model_fn().eval(), []
    for kept in data.imputation.models:
        model.load_state_dict(member(kept).state)
        outputs.append(model(torch.tensor(new).float()).softmax(dim=1).detach().numpy())
    return replace(data.imputation, models=()), np.mean(outputs, axis=0)


class Trial:
    """One split of one table, with its classes numbered."""

    def __init__(self, name: str, seed: int, cache: Path) -> None:
        real = read_table(name)
        features, train, test = split_matrix(real, seed)
        names, codes = np.unique(real.target, return_inverse=True)
        truth = np.searchsorted(names, real.truth)
        self.labels, self.truth, self.new_truth = codes[train], truth[train], truth[test]
        impute = Memory(cache, verbose=0).cache(_impute)
        self.imputation, self.probabilities = impute(features[train], self.labels, features[test], 64, seed)


class Given(ClassifierMixin, BaseEstimator):
    """Hands MAPIE ready probabilities, as if they were features."""

    def fit(self, X: Array, y: Array) -> Self:
        """Note the classes."""
        self.classes_, self.n_features_in_ = np.arange(X.shape[1]), X.shape[1]
        return self

    def predict_proba(self, X: Array) -> Array:
        """The input."""
        return X / X.sum(axis=1, keepdims=True, dtype=np.float64)

    def predict(self, X: Array) -> Array:
        """The likeliest class."""
        return X.argmax(axis=1)


def _over_splits(store: Store, key: str, measure: Any, splits: int = SPLITS) -> list[Any]:
    return [store.get(f"{key} {seed}", partial(measure, seed)) for seed in range(splits)]


def _sets(name: str, cache: Path, seed: int) -> dict[str, Any]:
    from mapie.classification import SplitConformalClassifier

    trial = Trial(name, seed, cache)
    known, labels = (trial.imputation.predictions, trial.labels), trial.new_truth
    peer = SplitConformalClassifier(Given().fit(*known), LEVEL).conformalize(*known)
    found: dict[str, Any] = {"rows": np.bincount(labels).tolist()}
    for side, sets in {
        "ours": trial.imputation.regions().region(trial.probabilities, LEVEL),
        "MAPIE": peer.predict_set(trial.probabilities)[1][:, :, 0],
    }.items():
        found[side] = np.bincount(labels, sets[np.arange(len(labels)), labels]).tolist()
        found[f"{side} size"] = float(sets.sum(axis=1).mean())
    return found


def sets_table(store: Store, cache: Path) -> str:
    """For each table, the coverage of its worst class over all splits, and the sets' mean size."""
    lines = []
    for name in TABLES:
        runs = _over_splits(store, f"sets {name}", partial(_sets, name, cache))
        mean = {key: np.mean([run[key] for run in runs], axis=0) for key in runs[0]}
        worst = [float((mean[side] / mean["rows"]).min()) for side in ("ours", "MAPIE")]
        lines.append([name, round(mean["rows"].min()), *worst, float(mean["ours size"]), float(mean["MAPIE size"])])
    header = ["Table", "Test rows in the smallest class", "Worst class's coverage", "MAPIE's", "Set size", "MAPIE's"]
    return table(header, lines)


def _flagged(name: str, cache: Path, seed: int) -> list[float]:
    from cleanlab.filter import find_label_issues

    imputation = Trial(name, seed, cache).imputation
    ours = imputation.label_issues()["probably_wrong"]
    theirs = find_label_issues(imputation.targets, imputation.predictions, n_jobs=1)
    return [100 * float(flags.mean()) for flags in (ours, theirs)]


def flagged_table(store: Store, cache: Path) -> str:
    """The percentage of rows that are called wrong, in tables whose labels are taken to be right."""
    lines = []
    for name in TABLES:
        runs = _over_splits(store, f"flagged {name}", partial(_flagged, name, cache))
        lines.append([name, *map(mean_and_error, np.transpose(runs))])
    return table(["Table", "Ours, %", "cleanlab, %"], lines)


def _precisions(imputation: Imputation, truth: Array) -> list[float]:
    from cleanlab.rank import get_label_quality_scores

    given, scores = imputation.targets, [imputation.label_issues().sort_values("index")["score"]]
    scores += [-get_label_quality_scores(given, imputation.predictions, method=method) for method in CLEANLAB_SCORES]
    return [float(average_precision_score(given != truth, score)) for score in scores]


def _flip(labels: Array, share: float, seed: int) -> Array:
    rng, flipped, classes = np.random.default_rng(seed), labels.copy(), labels.max() + 1
    rows = rng.choice(len(labels), max(1, round(share * len(labels))), replace=False)
    flipped[rows] = (labels[rows] + rng.integers(1, classes, len(rows))) % classes
    return flipped


def _few_errors(name: str, cache: Path, seed: int) -> list[float]:
    """So few wrong labels hardly change the models, so they are drawn after the fit, several times."""
    trial = Trial(name, seed, cache)
    draws = (replace(trial.imputation, targets=_flip(trial.labels, 0.002, DRAWS * seed + k)) for k in range(DRAWS))
    return np.mean([_precisions(imputation, trial.labels) for imputation in draws], axis=0).tolist()


def few_errors_table(store: Store, cache: Path) -> str:
    """Average precision in finding a handful of wrong labels, with the best of cleanlab's scores on each line."""
    lines = []
    for name in TABLES:
        ours, *peers = np.transpose(_over_splits(store, f"few {name}", partial(_few_errors, name, cache)))
        lines.append([name, mean_and_error(ours), float(max(map(np.mean, peers)))])
    return table(["Table", "Average precision", "cleanlab's best"], lines)


def _many_errors(name: str, noise: str, cache: Path, seed: int) -> list[float]:
    if noise == "real":
        trial = Trial(name, seed, cache)
        imputation, truth, probabilities, new_truth = (
            trial.imputation,
            trial.truth,
            trial.probabilities,
            trial.new_truth,
        )
    else:
        load, pairs = IMAGES[name]
        splits = load(seed)
        inputs, truth, new, new_truth = (part.numpy() for part in (*splits.train.tensors, *splits.test[:2000]))
        given = _flip(truth, 0.2, seed) if noise == "even" else confuse(truth, pairs, 0.3, seed)
        imputation, probabilities = Memory(cache, verbose=0).cache(_impute)(inputs, given, new, 128, seed)
    sets = imputation.regions().region(probabilities, LEVEL)
    for_labels = SetCalibration.fit(imputation.predictions, imputation.targets).region(probabilities, LEVEL)
    shares = [100 * np.mean(imputation.targets != truth), 100 * (imputation.noise_rate or 0)]
    sizes = [SetCalibration.covers(sets, new_truth).mean(), sets.sum(axis=1).mean(), for_labels.sum(axis=1).mean()]
    return [*shares, *sizes, *_precisions(imputation, truth)]


def many_errors_table(store: Store, cache: Path) -> str:
    """With many wrong labels: their estimated share, how well they are ranked, and the sets, against true labels."""
    lines = []
    for name, noise in [("music", "real"), *((name, noise) for name in IMAGES for noise in ("even", "by class"))]:
        measure = partial(_many_errors, name, noise, cache)
        runs = _over_splits(store, f"many {name} {noise}", measure, SPLITS if noise == "real" else IMAGE_SEEDS)
        wrong, estimate, coverage, size, for_labels, ours, *peers = np.transpose(runs)
        means = [max(map(np.mean, peers)), coverage.mean(), size.mean(), for_labels.mean()]
        lines.append([name, noise, float(wrong.mean()), *map(mean_and_error, (estimate, ours)), *map(float, means)])
    header = ["Data", "Noise", "Wrong, %", "Estimate, %", "Average precision", "cleanlab's best", "Sets' coverage"]
    return table([*header, "Their size", "If aimed at labels"], lines)
