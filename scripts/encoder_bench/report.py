"""The tables of docs/photos-and-text.md, from the stored measurements."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.stats import gmean

from scripts.encoder_bench.data import SETS, TEXTS
from scripts.encoder_bench.measure import OURS, PEERS, SEEDS, SIZES, WORST, key
from scripts.store import DOCS, Store
from scripts.tables import fill_section, table

PAGE = DOCS / "photos-and-text.md"


def write_report() -> None:
    errors = ["Error, %", "Ours", "Yardstick", "No encoder: ours", "Yardstick", "Time over the yardstick's"]
    fill_section(PAGE, "errors", table(errors, _errors()))
    labels = ["Wrong labels", "Share, %", "Estimate: ours", "cleanlab", "Average precision: ours", "cleanlab"]
    fill_section(PAGE, "labels", table([*labels, "90% sets hold, %", "Their size"], _labels()))
    stored = OURS.read()
    few, many = (stored[f"noisyag {rows} rows"]["seconds"] for rows in SIZES)
    encoding = stored["noisyag encoding"] * np.array(SIZES)
    true = [100 * stored[f"{name} true labels"] for name in ("cifar10n", "noisyag")]
    fill_section(
        PAGE,
        "more",
        f"With their true labels, `cifar10n` gets an estimate of {true[0]:.1f}% and `noisyag` of {true[1]:.1f}%. "
        f"From {SIZES[0]:,} news items to {SIZES[1]:,},\n"
        f"the time grows {(many + encoding[1]) / (few + encoding[0]):.1f} "
        f"times with the encoding, and {many / few:.1f} times without it.",
    )


def _mean(store: Store, name: str, field: str, embedded: bool = True) -> float:
    return float(np.mean([store.read()[key(name, embedded, seed)][field] for seed in SEEDS[name]]))


def _errors() -> Iterator[list[Any]]:
    for name in SEEDS:
        rows = _mean(OURS, name, "test_rows")
        shares = [
            _mean(store, name, "error", on) for on in (True, False)[: 1 + (name in TEXTS)] for store in (OURS, PEERS)
        ]
        errors = [[100 * share, 100 * np.sqrt(share * (1 - share) / rows)] for share in shares]
        encoding = OURS.read()[f"{name.partition('/')[0]} encoding"] * (rows + _mean(OURS, name, "train_rows"))
        ours, theirs = (encoding + _mean(store, name, "seconds") for store in (OURS, PEERS))
        yield [f"`{name}`", *errors, *[None] * (4 - len(errors)), f"{ours / theirs:.2f}"]
    ratios = [
        gmean([_mean(OURS, name, "error", on) / _mean(PEERS, name, "error", on) for name in names])
        for names, on in ((SETS, True), (TEXTS, False))
    ]
    yield [f"Geometric mean, without `{WORST}`", f"{ratios[0]:.3f}", 1, f"{ratios[1]:.3f}", 1, None]


def _labels() -> Iterator[list[Any]]:
    for name in (name for name in SEEDS if _mean(OURS, name, "wrong")):
        shares = [_mean(OURS, name, "wrong"), *(_mean(store, name, "estimate") for store in (OURS, PEERS))]
        precisions = [f"{_mean(store, name, 'precision'):.3f}" for store in (OURS, PEERS)]
        sets = [100 * _mean(OURS, name, "coverage"), _mean(OURS, name, "set_size")]
        yield [f"`{name}`", *(100 * share for share in shares), *precisions, *sets]
