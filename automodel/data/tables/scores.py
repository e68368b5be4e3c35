"""Columns with too many values for an indicator each: text, and rare categories. Each becomes a few scores.

A score is a ridge regression's prediction of the target from that column alone. A training row gets its scores from
the other folds' rows, so that its own target is not in them. For categories this is a shrunken mean of the target, as
in scikit-learn's TargetEncoder, which however takes no weights and does not shrink a category of one row.
"""

from base64 import b64decode, b64encode
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from automodel.arrays import Array
from automodel.seeds import derive_seed

FOLDS = 5
MOST_SCORES = 100  # for one column
TEXT_PENALTY = 1.0
CATEGORY_PENALTIES = (0.01, 100.0)  # the least and the greatest, in rows


def outcomes(targets: Array) -> Array:
    """What scores predict, in columns: numbers as they are, and class indices as indicators."""
    if targets.dtype.kind == "f":
        return targets.reshape(len(targets), -1)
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
        self, features: Array, targets: Array, weights: Array | None, groups: Array | None, rows: Array
    ) -> tuple[Array, list[dict[str, Any]]]:
        """The features with scores from the targets of `rows` alone, and the encoding that gives new rows theirs."""
        features, columns, wanted = features.copy(), list(self.columns), outcomes(targets)
        weights = np.ones(len(targets)) if weights is None else weights
        units = np.arange(len(targets)) if groups is None else pd.factorize(groups)[0]
        folds = np.random.default_rng(derive_seed(0, "scores")).permutation(units.max() + 1)[units[rows]] % FOLDS
        for place, source in self.sources.items():
            span, is_text = self.spans[place], columns[place]["kind"] == "text"
            # Fewer rows may lack the last classes.
            known = np.pad(wanted, [(0, 0), (0, span.stop - span.start)])[:, : span.stop - span.start]
            slopes = _slopes(source, known, weights, rows, is_text)
            features[:, span], columns[place] = source @ slopes, columns[place] | {"slopes": pack(slopes)}
            for fold in range(FOLDS):
                held, others = rows[folds == fold], rows[folds != fold]
                features[held, span] = source[held] @ _slopes(source, known, weights, others, is_text)
        return features, columns

    def features(
        self, features: Array, targets: Array, weights: Array | None, groups: Array | None, rows: Array
    ) -> Array:
        """As `learn`, for a model that is fitted on `rows` and judged on the others."""
        return self.learn(features, targets, weights, groups, rows)[0]


def _slopes(source: Any, wanted: Array, weights: Array, rows: Array, is_text: bool) -> Array:
    """Rounded as they are stored. A row with no known term or category scores 0, which stands for the mean."""
    from sklearn.linear_model import Ridge

    rows = rows[weights[rows] > 0]
    source, wanted, weights = source[rows].astype(np.float64), wanted[rows], weights[rows]
    if not source.nnz or not np.ptp(wanted, axis=0).any():
        return np.zeros((source.shape[1], wanted.shape[1]), np.float32)
    wanted = wanted - np.average(wanted, axis=0, weights=weights)
    wanted /= np.sqrt(np.average(wanted**2, axis=0, weights=weights).mean())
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
