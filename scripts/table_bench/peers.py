"""The peers, at their defaults and on one thread."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegressionCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

from scripts.real_tables import NAMES, WIDE, RealTable, read_table
from scripts.store import RESULTS, Store

SPLITS, WIDE_SPLITS = range(5), range(3)
PEER_RESULTS = Store(RESULTS / "tables" / "peers.json")
Maker = Callable[[str, pd.DataFrame, int], Any]


def splits_of(name: str) -> range:
    """The seeds of a table's splits."""
    return WIDE_SPLITS if name in WIDE else SPLITS


def with_categories(features: pd.DataFrame) -> pd.DataFrame:
    """Text columns as pandas categories, which every peer then treats in its own way. A gap is a category."""
    text = features.columns.difference(features.select_dtypes("number").columns)
    return features.fillna(dict.fromkeys(text, "missing")).astype(dict.fromkeys(text, "category"))


def catboost(task: str, features: pd.DataFrame, seed: int) -> Any:
    """CatBoost, told which columns are categories."""
    from catboost import CatBoostClassifier, CatBoostRegressor

    kind = CatBoostClassifier if task == "classification" else CatBoostRegressor
    categories = list(features.select_dtypes("category"))
    return kind(cat_features=categories, random_seed=seed, thread_count=1, verbose=False, allow_writing_files=False)


def realmlp(task: str, features: pd.DataFrame, seed: int) -> Any:
    """RealMLP with its tuned defaults."""
    from pytabkit import RealMLP_TD_Classifier, RealMLP_TD_Regressor

    kind = RealMLP_TD_Classifier if task == "classification" else RealMLP_TD_Regressor
    return kind(device="cpu", random_state=seed, n_threads=1, verbosity=0)


def boosting(task: str, features: pd.DataFrame, seed: int) -> Any:
    """scikit-learn's histogram boosting."""
    kind = HistGradientBoostingClassifier if task == "classification" else HistGradientBoostingRegressor
    return kind(random_state=seed)


def coarse_catboost(task: str, features: pd.DataFrame, seed: int) -> Any:
    """With fewer thresholds and columns at a split. Its time grows with both, and with the 26 classes of `isolet`."""
    return catboost(task, features, seed).set_params(border_count=16, rsm=0.05)


def logistic(task: str, features: pd.DataFrame, seed: int) -> Any:
    """On standardised columns, with the ridge chosen on three folds."""
    strengths = [0.001, 0.01, 0.1, 1, 10]
    return make_pipeline(StandardScaler(), LogisticRegressionCV(Cs=strengths, cv=3, scoring="accuracy", max_iter=300))


PEERS: dict[str, Maker] = {"CatBoost": catboost, "RealMLP": realmlp, "HistGradientBoosting": boosting}
WIDE_PEERS: dict[str, dict[str, Maker]] = {
    "madelon": {"CatBoost": catboost, "Logistic regression": logistic},
    "isolet": {"CatBoost": coarse_catboost, "Logistic regression": logistic},
}


def measure_peer(make: Maker, table: RealTable, seed: int) -> dict[str, float]:
    """A model's errors on one split, and the processor seconds of its fit."""
    features = with_categories(table.features)
    training, validation, test = table.split(seed)
    model = make(table.task, features, seed)
    with threadpool_limits(1):
        start = time.process_time()
        model.fit(features.iloc[training], table.target[training])
        seconds = time.process_time() - start
        return {
            "validation": table.error(validation, model.predict(features.iloc[validation])),
            "test": table.error(test, model.predict(features.iloc[test])),
            "seconds": seconds,
        }


def measure_peers() -> None:
    """Measure whatever is not stored yet."""
    for name in (*NAMES, *WIDE):
        table = read_table(name)
        for seed in splits_of(name):
            for peer, make in WIDE_PEERS.get(name, PEERS).items():
                PEER_RESULTS.get(f"{name}/{seed}/{peer}", partial(measure_peer, make, table, seed))
