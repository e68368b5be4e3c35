"""Several labels, several numbers and rows in time, beside CatBoost and extra trees.

The tables are in `$AUTOMODEL_DATA/more-tables`, and docs/tables.md credits them. Their targets are `y`, or start `y_`.
"""

import time
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.ensemble import ExtraTreesRegressor

from automodel import AMClassifier
from automodel.arrays import Array
from scripts.real_tables import table_path
from scripts.store import RESULTS, Store, timing_lock
from scripts.table_bench.accuracy import ours
from scripts.table_bench.peers import catboost

KIND_RESULTS = Store(RESULTS / "tables" / "kinds.json")
LABELS, NUMBERS, IN_TIME = ("emotions", "scene"), ("jura", "wq"), ("bike", "elec2")
CLASSES = (*LABELS, "elec2")
PAST, FUTURE = 4000, 2000  # rows before and after the published split
LEAST_PROBABILITY = 1e-3  # for every model, since a forest's may be 0


class Case(NamedTuple):
    """One split of one table."""

    name: str
    seed: int
    features: pd.DataFrame
    targets: Array
    train: Array
    test: Array

    @property
    def task(self) -> str:
        return "classification" if self.name in CLASSES else "regression"

    def error(self, predictions: Array) -> float:
        """From probabilities or numbers: a label's log loss, the share of wrong classes, or the RMSE.

        Each of several numbers is measured in its own training standard deviations.
        """
        truth = self.targets[self.test]
        if self.name in LABELS:
            return float(-np.log(np.where(truth, predictions, 1 - predictions).clip(min=LEAST_PROBABILITY)).mean())
        if self.name in CLASSES:
            return float(np.mean((predictions > 0.5) != truth))
        unit = self.targets[self.train].std(axis=0) if self.name in NUMBERS else 1
        return float(np.sqrt(np.mean(((predictions - truth) / unit) ** 2)))


def seeds_of(name: str) -> range:
    """A table with a published split has that one alone."""
    return range(3 if name in NUMBERS else 1)


def read_case(name: str, seed: int) -> Case:
    """The published split, or else 70% of the rows to train on."""
    frame = pd.read_csv(table_path(name))
    if "split" in frame:
        is_test = frame.pop("split") == "test"
        train, test = np.flatnonzero(~is_test), np.flatnonzero(is_test)
    else:
        train, test = np.split(np.random.default_rng(seed).permutation(len(frame)), [int(0.7 * len(frame))])
    if "date" in frame:
        frame["date"] = pd.to_datetime(frame["date"], format="%m/%d/%y")
    if name in IN_TIME:
        target = frame.pop("y").to_numpy()
        target = np.unique(target, return_inverse=True)[1] if name in CLASSES else target
        return Case(name, seed, frame, target, train[-PAST:], test[:FUTURE])
    targets = frame.filter(regex="^y_")
    return Case(name, seed, frame.drop(columns=targets.columns), targets.to_numpy(), train, test)


def _fit_ours(case: Case, targets: Array, **options: Any) -> tuple[Any, float]:
    start = time.process_time()
    model = ours(case.task, None, case.seed).fit(case.features.iloc[case.train], targets[case.train], **options)
    return model, time.process_time() - start


def _scores(case: Case, model: Any) -> dict[str, float]:
    """For several labels, coverage is the share of the true ones that their sets hold."""
    new, truth = case.features.iloc[case.test], case.targets[case.test]
    if not isinstance(model, AMClassifier):
        lower, upper = np.moveaxis(model.predict_interval(new), -1, 0)
        return {"error": case.error(model.predict(new)), "coverage": np.mean((lower <= truth) & (truth <= upper))}
    probabilities, sets = model.predict_proba(new), model.predict_set(new)
    if case.name in LABELS:
        return {"error": case.error(probabilities), "coverage": sets[truth == 1].mean()}
    return {"error": case.error(probabilities[:, 1]), "coverage": sets[np.arange(len(truth)), truth].mean()}


def measure_ours(case: Case) -> dict[str, Any]:
    """Beside it, the same model on the first target alone, or without the rows' order."""
    if case.name in IN_TIME:
        model, seconds = _fit_ours(case, case.targets, order=case.train)
        other, other_seconds = _fit_ours(case, case.targets)
        extra: dict[str, Any] = {"without_order": _scores(case, other)}
    else:
        with timing_lock():
            other_seconds = _fit_ours(case, case.targets[:, 0])[1]
            model, seconds = _fit_ours(case, case.targets)
        extra = {"targets": case.targets.shape[1]}
    chosen = {name: choice["chosen"] for name, choice in model.choices_.items()}
    times = {"seconds": seconds, "other_seconds": other_seconds}
    return _scores(case, model) | extra | times | {"weights": model.model_weights_, "chosen": chosen}


def _catboost(case: Case, known: pd.DataFrame, targets: Array, new: pd.DataFrame) -> Array:
    model = catboost(case.task, known, case.seed)
    if targets.ndim > 1:
        model.set_params(loss_function="MultiLogloss" if case.name in LABELS else "MultiRMSE")
    if case.name not in CLASSES:
        return model.fit(known, targets).predict(new)
    return model.fit(known, targets).predict_proba(new)[:, slice(None) if case.name in LABELS else 1]


def _extra_trees(case: Case, known: pd.DataFrame, targets: Array, new: pd.DataFrame) -> Array:
    """On 0 and 1, this is scikit-learn's classifier, with the probabilities in one array."""
    tried = "sqrt" if case.name in CLASSES else 1.0
    return ExtraTreesRegressor(500, max_features=tried, random_state=case.seed).fit(known, targets).predict(new)


PEERS = {"CatBoost": _catboost, "Extra trees": _extra_trees}


def measure_peer(case: Case, peer: str) -> dict[str, float]:
    """Several numbers are standardised. A date is left out or given as a number, whichever turns out better."""
    known = case.targets[case.train]
    centre, unit = (known.mean(axis=0), known.std(axis=0)) if case.name in NUMBERS else (0, 1)
    forms = [case.features.drop(columns="date", errors="ignore")]
    if "date" in case.features:
        forms.append(case.features.assign(date=(case.features["date"] - case.features["date"].min()).dt.days))
    found = [PEERS[peer](case, form.iloc[case.train], (known - centre) / unit, form.iloc[case.test]) for form in forms]
    return {"error": min(case.error(centre + unit * predictions) for predictions in found)}


def measure_kinds() -> None:
    """Measure whatever is not stored yet."""
    warm = np.random.default_rng(0).normal(size=(40, 2))
    ours("regression", None, 0).fit(warm, warm.sum(axis=1))  # So that no timed fit pays for an import.
    for name in (*IN_TIME, *NUMBERS, *LABELS):
        for case in map(partial(read_case, name), seeds_of(name)):
            KIND_RESULTS.get(f"{name}/{case.seed}/Ours", partial(measure_ours, case))
            for peer in PEERS:
                KIND_RESULTS.get(f"{name}/{case.seed}/{peer}", partial(measure_peer, case, peer))
