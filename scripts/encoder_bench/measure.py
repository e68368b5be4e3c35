"""Each measurement, stored once. Times are processor seconds on one thread."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.metrics import average_precision_score

from automodel.arrays import Array
from automodel.fitting.heads.fit import FittedHeads, fit_heads
from automodel.fitting.heads.texts import TextFeatures
from automodel.models.encoders.features import Encoding
from automodel.models.heads import Features
from scripts.encoder_bench.data import SETS, TEXTS, Rows, draw, encode, read
from scripts.encoder_bench.yardstick import Yardstick
from scripts.store import RESULTS, Store, timing_lock

OURS, PEERS = (Store(RESULTS / "encoders" / f"{name}.json") for name in ("heads", "peers"))
WORST = "cifar10n/y_worst"
# The photos' fits take seconds, so they get more draws of the training rows.
SEEDS = {name: (0,) if name in TEXTS else (0, 1, 2) for name in (*SETS, WORST)}
TIMED_ROWS, SIZES = 128, (600, 6000)


def cases() -> list[tuple[str, bool, int]]:
    """Each set with the embedding, and each set of texts without it too."""
    embedded = [(name, True, seed) for name, seeds in SEEDS.items() for seed in seeds]
    return embedded + [(name, False, seed) for name, _, seed in embedded if name in TEXTS]


def key(name: str, embedded: bool, seed: int) -> str:
    return f"{name} {'encoder' if embedded else 'none'} {seed}"


def measure_peers() -> None:
    for case in cases():
        PEERS.get(key(*case), partial(_yardstick, *case))


def measure_heads() -> None:
    for case in cases():
        OURS.get(key(*case), partial(_heads, *case))
    for name in ("cifar10n", "noisyag"):
        OURS.get(f"{name} true labels", partial(_with_true_labels, name))


def measure_speed() -> None:
    with timing_lock():
        for name in SETS:
            OURS.get(f"{name} encoding", partial(_encoding_seconds, name))
        for rows in SIZES:
            OURS.get(f"noisyag {rows} rows", partial(_at_size, rows))


def _fit(train: Rows, embedded: bool) -> tuple[FittedHeads, Callable[[Rows], Features]]:
    words = None if train.texts is None else TextFeatures.fit({"text": train.texts}, None)

    def features(rows: Rows) -> Features:
        terms = Features() if words is None else words({"text": rows.texts}, None, Encoding())
        return replace(terms, embedding=rows.embedding if embedded else None)

    return fit_heads(features(train), train.given, "classification", train.true.max() + 1), features


def _heads(name: str, embedded: bool, seed: int) -> dict[str, Any]:
    train, test, start = draw(name, seed)[0], read(name, "test"), time.process_time()
    fitted, features = _fit(train, embedded)
    probabilities, imputation = fitted.predict(features(test)), fitted.imputation
    issues, seconds = imputation.label_issues().sort_values("index"), time.process_time() - start
    sets = imputation.regions().region(probabilities, 0.9)
    regions = {"coverage": sets[np.arange(len(sets)), test.true].mean(), "set_size": sets.sum(axis=1).mean()}
    found = _wrong_labels(train, -issues.index.to_numpy(), imputation.noise_rate)
    return {"seconds": seconds, **found, **regions, **_errors(probabilities.argmax(axis=1), test)}


def _yardstick(name: str, embedded: bool, seed: int) -> dict[str, Any]:
    from cleanlab.filter import find_label_issues
    from cleanlab.rank import get_label_quality_scores

    train, test, start = draw(name, seed)[0], read(name, "test"), time.process_time()
    model = Yardstick(train, embedded)
    result = {**_errors(model.predict(test), test), "seconds": time.process_time() - start}
    if embedded and (train.given != train.true).any():
        probabilities = model.out_of_fold()
        flagged = find_label_issues(train.given, probabilities, n_jobs=1)
        result |= _wrong_labels(train, -get_label_quality_scores(train.given, probabilities), flagged.mean())
    return result


def _errors(predicted: Array, test: Rows) -> dict[str, Any]:
    return {"error": np.mean(predicted != test.true), "test_rows": len(test.true)}


def _wrong_labels(train: Rows, suspicion: Array, estimate: float | None) -> dict[str, Any]:
    wrong = train.given != train.true
    precision = average_precision_score(wrong, suspicion) if wrong.any() else None
    return {"train_rows": len(wrong), "wrong": wrong.mean(), "estimate": estimate, "precision": precision}


def _with_true_labels(name: str) -> float | None:
    train = draw(name, 0)[0]
    return _fit(replace(train, given=train.true), True)[0].imputation.noise_rate


def _encoding_seconds(name: str) -> float:
    """For one row, without the cache."""
    inputs, start = draw(name, 0)[0].inputs[:TIMED_ROWS], time.process_time()
    encode(name, inputs, Encoding())
    return (time.process_time() - start) / len(inputs)


def _at_size(rows: int) -> dict[str, float]:
    train, start = read("noisyag", "train")[:rows], time.process_time()
    _fit(train, True)
    return {"seconds": time.process_time() - start}
