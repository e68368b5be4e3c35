"""Doubtful labels beside cleanlab's, and 90% sets beside MAPIE's, all from the same out-of-fold probabilities."""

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
from automodel.data.builtin import digits
from automodel.imputation.posterior import fit_label_posterior
from automodel.imputation.repeats import group_repeats
from automodel.models.networks import fully_connected
from automodel.runs.outcome import member
from automodel.uncertainty.sets import SetCalibration
from scripts.bench.data import LOOKALIKES, confuse, images
from scripts.real_tables import read_table
from scripts.store import Store
from scripts.tables import mean_and_error, table
from scripts.uncertainty.inputs import LEVEL, SPLITS, split_matrix

TABLES = ("credit-g", "phoneme", "bank-marketing", "vehicle", "music", "spambase", "adult", "segment")
IMAGES = {
    "6,000 MNIST": (partial(images, "mnist", rows=6000), LOOKALIKES["mnist"]),
    "6,000 Fashion-MNIST": (partial(images, "fashion", rows=6000), LOOKALIKES["fashion"]),
    "Digits": (lambda seed: digits(), LOOKALIKES["mnist"]),
}
CLEANLAB_SCORES = ("self_confidence", "normalized_margin", "confidence_weighted_entropy")
DRAWS = 4  # of the few wrong labels, for each split


def _impute(inputs: Array, labels: Array, new: Array, width: int, seed: int) -> tuple[Array, Array]:
    """The out-of-fold probabilities, and the imputers' mean for the `new` rows."""
    model_fn = partial(fully_connected, inputs.shape[1:], int(labels.max()) + 1, width)
    rows = TensorDataset(torch.tensor(inputs).float(), torch.tensor(labels))
    data = AMDataModule(rows, model_fn, groups=group_repeats(inputs), seed=seed)
    data.keeps_imputers = True
    model, outputs = model_fn().eval(), []
    for kept in data.imputation.models:
        model.load_state_dict(member(kept).state)
        outputs.append(model(torch.tensor(new).float()).softmax(dim=1).detach().numpy())
    return data.imputation.predictions, np.mean(outputs, axis=0)


class Trial:
    """One split of one table, with its classes numbered."""

    def __init__(self, name: str, seed: int, cache: Path) -> None:
        real = read_table(name)
        features, train, test = split_matrix(real, seed)
        names, codes = np.unique(real.target, return_inverse=True)
        self.labels, self.truth, self.new_labels = codes[train], np.searchsorted(names, real.truth[train]), codes[test]
        impute = Memory(cache, verbose=0).cache(_impute)
        self.out_of_fold, self.probabilities = impute(features[train], self.labels, features[test], 64, seed)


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
    known, labels = (trial.out_of_fold, trial.labels), trial.new_labels
    peer = SplitConformalClassifier(Given().fit(*known), LEVEL).conformalize(*known)
    found: dict[str, Any] = {"rows": np.bincount(labels).tolist()}
    for side, sets in {
        "ours": SetCalibration.fit(*known).sets(trial.probabilities, LEVEL),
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


def _rare_class(name: str, cache: Path, seed: int) -> list[float]:
    from cleanlab.filter import find_label_issues

    trial = Trial(name, seed, cache)
    flags = [fit(trial.out_of_fold, trial.labels).doubt > 0.5 for fit in (fit_label_posterior, fit_version_1_posterior)]
    flags.append(find_label_issues(trial.labels, trial.out_of_fold, n_jobs=1))
    return [100 * float(flagged[trial.labels == np.bincount(trial.labels).argmin()].mean()) for flagged in flags]


def rare_class_table(store: Store, cache: Path) -> str:
    """The percentage of the rare class that is called wrong, in tables whose labels are records of fact."""
    lines = []
    for name in ("bank-marketing", "adult", "credit-g"):
        runs = _over_splits(store, f"rare {name}", partial(_rare_class, name, cache))
        lines.append([name, *map(mean_and_error, np.transpose(runs))])
    return table(["Table", "Ours, %", "Version 1, %", "cleanlab, %"], lines)


def _precisions(probabilities: Array, given: Array, truth: Array) -> list[float]:
    from cleanlab.rank import get_label_quality_scores

    scores = [fit_label_posterior(probabilities, given).suspicion, fit_version_1_posterior(probabilities, given).doubt]
    scores += [-get_label_quality_scores(given, probabilities, method=method) for method in CLEANLAB_SCORES]
    return [float(average_precision_score(given != truth, score)) for score in scores]


def _flip(labels: Array, share: float, seed: int) -> Array:
    rng, flipped, classes = np.random.default_rng(seed), labels.copy(), labels.max() + 1
    rows = rng.choice(len(labels), max(1, round(share * len(labels))), replace=False)
    flipped[rows] = (labels[rows] + rng.integers(1, classes, len(rows))) % classes
    return flipped


def _real_errors(cache: Path, seed: int) -> list[float]:
    trial = Trial("music", seed, cache)
    return _precisions(trial.out_of_fold, trial.labels, trial.truth)


def _few_errors(name: str, cache: Path, seed: int) -> list[float]:
    """So few wrong labels hardly change the models, so they are drawn after the fit, several times."""
    trial = Trial(name, seed, cache)
    draws = (_flip(trial.labels, 0.002, DRAWS * seed + draw) for draw in range(DRAWS))
    return np.mean([_precisions(trial.out_of_fold, given, trial.labels) for given in draws], axis=0).tolist()


def _many_errors(name: str, even: bool, cache: Path, seed: int) -> list[float]:
    load, pairs = IMAGES[name]
    inputs, truth = (tensor.numpy() for tensor in load(seed).train.tensors)
    given = _flip(truth, 0.2, seed) if even else confuse(truth, pairs, 0.3, seed)
    return _precisions(Memory(cache, verbose=0).cache(_impute)(inputs, given, inputs[:1], 400, seed)[0], given, truth)


def ranking_table(store: Store, cache: Path) -> str:
    """Average precision in finding the wrong labels, with the best of cleanlab's scores on each line."""
    tasks = {("music", "real"): (partial(_real_errors, cache), SPLITS)}
    tasks |= {(name, "0.2%"): (partial(_few_errors, name, cache), SPLITS) for name in TABLES if name != "music"}
    for name in IMAGES:
        for noise in ("even", "by class"):
            tasks[name, noise] = partial(_many_errors, name, noise == "even", cache), 3
    lines = []
    for (name, noise), task in tasks.items():
        ours, before, *peers = np.transpose(_over_splits(store, f"ranking {name} {noise}", *task))
        best = max(peers, key=np.mean)
        lines.append([name, noise, mean_and_error(ours), float(before.mean()), float(best.mean())])
    return table(["Data", "Wrong labels", "Ours", "Version 1", "cleanlab's best"], lines)
