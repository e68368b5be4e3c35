"""The peers, at their defaults and on one thread."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from threadpoolctl import threadpool_limits

from scripts.real_tables import NAMES, RealTable, read_table
from scripts.store import RESULTS, Store

SPLITS = range(5)
PEER_RESULTS = Store(RESULTS / "tables" / "peers.json")
Maker = Callable[[str, pd.DataFrame, int], Any]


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


PEERS: dict[str, Maker] = {"CatBoost": catboost, "RealMLP": realmlp, "HistGradientBoosting": boosting}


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
    """Measure whatever is not stored yet, a split at a time."""
    tables = [read_table(name) for name in NAMES]
    for seed in SPLITS:
        for table in tables:
            for peer, make in PEERS.items():
                PEER_RESULTS.get(f"{table.name}/{seed}/{peer}", partial(measure_peer, make, table, seed))
