"""Which rows each imputer fits and predicts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.model_selection import GroupKFold, TimeSeriesSplit

from automodel.defaults import IMPUTATION
from automodel.errors import InputError, check_integer, check_number
from automodel.seeds import derive_seed

Indices = NDArray[np.int64]


@dataclass(frozen=True)
class Split:
    """One imputer's task: fit `current` against `future`, then predict `held_out`."""

    current: Indices
    future: Indices
    held_out: Indices
    seed: int


def check_groups(groups: ArrayLike, rows: int) -> Indices:
    """A number from 0 for each row's group, whatever the labels are."""
    labels = np.asarray(groups, dtype=object)
    if labels.shape != (rows,):
        raise InputError(f"groups has shape {labels.shape}, for {rows} rows. Give one group for each row.")
    codes = pd.factorize(labels)[0]
    if (codes < 0).any():
        raise InputError(f"Row {np.argmax(codes < 0)} has no group. Give it one, its own if need be.")
    return codes


def folds_for(wanted: int, rows: int, groups: ArrayLike | None = None, forward: bool = False) -> int:
    """Fewer than `wanted` if there are not that many rows or groups. `forward` folds need one more time than that."""
    available = rows if groups is None else len(pd.unique(np.asarray(groups, dtype=object).ravel()))
    return max(2, min(wanted, available - forward))


def judged_rows(splits: Sequence[Split], rows: int) -> NDArray[np.bool_]:
    """A mask of the rows that one round holds out: all of them, unless its folds run forward."""
    return np.isin(np.arange(rows), np.concatenate([split.held_out for split in splits]))


@dataclass(frozen=True)
class Plan:
    """B `rounds` of K `folds`, at the best of the resampling `ratios` α.

    Without `ratios` nothing is resampled: an imputer trains on all the rows outside its fold.
    With `bootstrap`, each round is instead one fit to n rows drawn with replacement, which predicts all rows (S.9).
    With `forward`, the groups are the rows' `time_ranks`, and each fold is predicted from the rows before it.
    """

    rounds: int = IMPUTATION["rounds"]
    folds: int = IMPUTATION["folds"]
    ratios: Sequence[float] | None = IMPUTATION["ratios"]
    bootstrap: bool = IMPUTATION["bootstrap"]
    seed: int = 0
    forward: bool = False

    def __post_init__(self) -> None:
        check_integer("rounds", self.rounds, 1)
        check_integer("folds", self.folds, 2)
        check_integer("seed", self.seed, 0)
        if self.forward and self.bootstrap:
            raise InputError("order cannot go with bootstrap, which mixes later rows with earlier. Leave one out.")
        if self.ratios is not None and (np.ndim(self.ratios) != 1 or len(self.ratios) == 0):
            raise InputError(f"ratios={self.ratios!r} is not valid. Give a list of one or more, such as [0.8, 1.2].")
        for ratio in () if self.ratios is None else self.ratios:
            check_number("ratios", ratio, positive=True)

    @property
    def resamples(self) -> bool:
        """Whether imputers train on rows drawn with replacement."""
        return self.bootstrap or self.ratios is not None

    @property
    def candidates(self) -> list[float]:
        """The distinct ratios to try."""
        return [1.0] if self.bootstrap or self.ratios is None else list(dict.fromkeys(map(float, self.ratios)))

    @property
    def fits(self) -> int:
        """How many imputers are fitted in all."""
        return (len(self.candidates) + self.rounds - 1) * (1 if self.bootstrap else self.folds)

    def group_codes(self, rows: int, groups: ArrayLike | None) -> Indices:
        """A number for each row's group, once it is clear that there are enough of them to split."""
        if self.forward:
            times, codes = np.unique(np.asarray(groups), return_inverse=True)
            if len(times) <= self.folds:
                raise InputError(
                    f"order has too few distinct times ({len(times)}) for {self.folds} folds and the block before "
                    "them. Give finer times, or lower folds."
                )
            return codes
        if groups is None:
            codes, unit = np.arange(rows), "rows"
        else:
            codes, unit = check_groups(groups, rows), "groups"
        count = len(np.unique(codes))
        if count < (2 if self.bootstrap else self.folds):
            # No number of folds can split a single row or group.
            advice = f"Use more {unit}, or lower folds." if count >= 2 else f"At least 2 {unit} are needed."
            if count < 2 and groups is not None and rows >= 2:
                advice += " Give rows that are unrelated different groups, or give no groups."
            raise InputError(f"There are fewer {unit} ({count}) than folds ({self.folds}). {advice}")
        return codes

    def splits(self, groups: Indices, round_index: int, ratio: float) -> list[Split]:
        """One round. Its folds depend on neither `ratio` nor the targets, so that candidates compare like with like."""
        if self.bootstrap:
            everything = np.arange(len(groups))
            parts = [(everything, everything)]
        elif self.forward:
            # The latest first: it is the most like the final fit, and trials may use no other.
            blocks = list(TimeSeriesSplit(self.folds).split(np.arange(groups.max() + 1)))[::-1]
            parts = [(np.flatnonzero(groups < later[0]), np.flatnonzero(np.isin(groups, later))) for _, later in blocks]
        else:
            shuffle_seed = derive_seed(self.seed, "folds", round_index)
            parts = list(GroupKFold(self.folds, shuffle=True, random_state=shuffle_seed).split(groups, groups=groups))
        splits = []
        for fold, (future, held_out) in enumerate(parts):
            rng = np.random.default_rng(derive_seed(self.seed, "resample", round_index, fold))
            size = max(1, math.ceil(round(ratio * len(future), 9)))  # 1.1 × 50 is a little over 55 in binary
            seed = derive_seed(self.seed, "fit", round_index, fold)
            splits.append(Split(rng.choice(future, size) if self.resamples else future, future, held_out, seed))
        return splits
