"""Columns with too many values for an indicator each: text, and rare categories. Each becomes a few scores.

A score is a ridge regression's prediction of the target from that column alone. A training row gets its scores from
the other folds' rows, or for rows in time from earlier ones, so that its own target is not in them. For categories this
is a shrunken mean of the target, as in scikit-learn's TargetEncoder, which however takes no weights and does not shrink
a category of one row.
"""

from base64 import b64decode, b64encode
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from automodel.arrays import Array
from automodel.seeds import derive_seed

FOLDS = 5
BLOCKS = 10  # of rows in time. The first has nothing to learn from, so it should be small.
MOST_SCORES = 100  # for one column
TEXT_PENALTY = 1.0
CATEGORY_PENALTIES = (0.01, 100.0)  # the least and the greatest, in rows


def outcomes(targets: Array) -> Array:
    """What scores predict, in columns: numbers and labels as they are, and class indices as indicators."""
    if targets.ndim == 2:
        return targets.astype(float)
    if targets.dtype.kind == "f":
        return targets[:, None]
    codes = np.eye(classes := max(2, int(targets.max()) + 1))
    if classes > MOST_SCORES:  # Random directions keep the classes about equally far apart.
        codes = np.random.default_rng(0).normal(size=(classes, MOST_SCORES))
    return codes[targets, int(classes == 2) :]


def pack(numbers: Array) -> str:
    """In half precision, as text for JSON."""
    return b64encode(numbers.astype("<f2").tobytes()).decode()


def unpack(text: str) -> Array:
    """The reverse of `pack`, in one dimension."""
    return np.frombuffer(b64decode(text), "<f2").astype(np.float32)


@dataclass(frozen=True)
class Scoring:
    """What is needed to learn a table's scores from any of its rows.

    Attributes:
        columns: The encoding of all columns.
        sources: For each scored column, by its place among them, a sparse matrix of its terms or categories.
        spans: Where each of those columns' scores are in an encoded row.
    """

    columns: Sequence[dict[str, Any]]
    sources: Mapping[int, Any]
    spans: Mapping[int, slice]

    def take(self, rows: Array) -> Self:
        """Only these rows."""
        return replace(self, sources={place: source[rows] for place, source in self.sources.items()})

    def learn(
        self,
        features: Array,
        targets: Array,
        weights: Array | None,
        groups: Array | None,
        order: Array | None,
        rows: Array,
    ) -> tuple[Array, list[dict[str, Any]]]:
        """The features with scores from the targets of `rows` alone, and the encoding that gives new rows theirs."""
        features, columns, wanted = features.copy(), list(self.columns), outcomes(targets)
        weights = np.ones(len(targets)) if weights is None else weights
        folds = list(_folds(rows, len(targets), groups) if order is None else _blocks(rows, order))
        for place, source in self.sources.items():
            span, is_text = self.spans[place], columns[place]["kind"] == "text"
            # Fewer rows may lack the last classes.
            known = np.pad(wanted, [(0, 0), (0, span.stop - span.start)])[:, : span.stop - span.start]
            fit = partial(_slopes, source, known, weights, is_text=is_text, own_units=targets.ndim == 2)
            slopes = fit(rows)
            features[:, span], columns[place] = source @ slopes, columns[place] | {"slopes": pack(slopes)}
            for held, others in folds:
                features[held, span] = source[held] @ fit(others)
        return features, columns

    def features(self, *arguments: Any) -> Array:
        """As `learn`, for a model that is fitted on its `rows` and judged on the others."""
        return self.learn(*arguments)[0]


def _folds(rows: Array, count: int, groups: Array | None) -> Iterator[tuple[Array, Array]]:
    """Each fold of the `rows`, and those that its scores are learnt from."""
    units = np.arange(count) if groups is None else pd.factorize(groups)[0]
    folds = np.random.default_rng(derive_seed(0, "scores")).permutation(units.max() + 1)[units[rows]] % FOLDS
    return ((rows[folds == fold], rows[folds != fold]) for fold in range(FOLDS))


def _blocks(rows: Array, order: Array) -> Iterator[tuple[Array, Array]]:
    """As `_folds`, for rows in time. Rows with one time share a block."""
    blocks = np.searchsorted(np.sort(order[rows]), order[rows]) * BLOCKS // len(rows)
    return ((rows[blocks == block], rows[blocks < block]) for block in np.unique(blocks))


def _slopes(source: Any, wanted: Array, weights: Array, rows: Array, is_text: bool, own_units: bool) -> Array:
    """Rounded as they are stored. A row with no known term or category scores 0, which stands for the mean.

    With `own_units`, each column of `wanted` is standardised by itself.
    """
    from sklearn.linear_model import Ridge

    rows = rows[weights[rows] > 0]
    source, wanted, weights = source[rows].astype(np.float64), wanted[rows], weights[rows]
    if not source.nnz or not np.ptp(wanted, axis=0).any():
        return np.zeros((source.shape[1], wanted.shape[1]), np.float32)
    wanted = wanted - np.average(wanted, axis=0, weights=weights)
    variances = np.average(wanted**2, axis=0, weights=weights)
    wanted /= np.sqrt(np.where(np.ptp(wanted, axis=0) > 0, variances, np.inf) if own_units else variances.mean())
    penalty = TEXT_PENALTY if is_text else _noise_over_signal(source, wanted)
    ridge = Ridge(penalty, fit_intercept=False, solver="sparse_cg", tol=1e-3 if is_text else 1e-6)
    slopes = ridge.fit(source, wanted, weights / weights.mean()).coef_
    return slopes.reshape(-1, source.shape[1]).T.astype(np.float16).astype(np.float32)


def _noise_over_signal(indicators: Any, wanted: Array) -> float:
    """The variance within categories over that between them, which is the best penalty if both are normal."""
    counts = np.asarray(indicators.sum(axis=0)).ravel()
    total = (indicators.T @ wanted**2).sum()
    explained = (np.square(indicators.T @ wanted).sum(axis=1) / np.maximum(counts, 1)).sum()
    if not (repeats := counts.sum() - np.count_nonzero(counts)):
        return CATEGORY_PENALTIES[1]
    within = (total - explained) / repeats
    return float(np.clip(within / max(total / counts.sum() - within, 1e-9), *CATEGORY_PENALTIES))
