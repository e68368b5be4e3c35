"""A data set's training, validation and test rows, and the changes that experiments make to the training rows."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import TensorDataset

from automodel.arrays import Array
from automodel.data.tables.scores import Scoring
from automodel.data.targets import TARGETS
from automodel.errors import InputError, check_integer, check_number
from automodel.seeds import derive_seed

FEWEST_ROWS = 10


class IndexedRows(TensorDataset):
    """Rows that `read` fetches on demand. Its tensors are each row's place in that source, and its target.

    With `streamed`, the rows are never held in memory, even if they would fit.
    """

    def __init__(self, read: Callable[[int], Tensor], places: Tensor, targets: Tensor, streamed: bool = False) -> None:
        super().__init__(places, targets)
        self.read, self.streamed = read, streamed

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        return self.read(int(self.tensors[0][index])), self.tensors[1][index]


@dataclass(frozen=True)
class Source:
    """The data in the user's terms. `inputs` says, in plain values, how new data becomes the model's input.

    `class_names` names the model's outputs: the classes, or the columns of several targets. One number has none.
    `order` is the column of times, if there is one. `notes` say how the data was read, and `warnings` what may be wrong
    with it.
    """

    title: str = ""
    inputs: dict[str, Any] = field(default_factory=dict)
    class_names: Sequence[str] = ()
    target: str = "label"
    notes: Sequence[str] = ()
    feature_names: Sequence[str] = ()
    warnings: Sequence[str] = field(default=(), repr=False)
    order: str | None = field(default=None, repr=False)


@dataclass(frozen=True)
class DataSplits:
    """`classes` is the number of outputs. `origin` says where in the user's files each training row is.

    `task` is classification, regression, multilabel or multioutput. Unless given, it is regression for one output and
    classification for more. For rows in time, `order`, `val_order` and `test_order` hold each row's date or number.

    `weights` says how much each training row counts, and `val_weights` and `test_weights` do so for the other sets.
    None means that all count alike. `unknown_label_share` of the user's test rows have a label that is none of the
    classes. They are not in `test`, and no prediction for them can be right.

    `test_origin` is to the test rows what `origin` is to the training rows, and `test_values` holds a table's test rows
    as they were read. A table's `texts` are its columns of free text, and `scoring` makes its scores. Both have the
    training, validation and test rows in turn.
    """

    train: TensorDataset
    test: TensorDataset
    classes: int
    val: TensorDataset | None = None
    source: Source = field(default_factory=Source)
    origin: pd.DataFrame | None = None
    groups: Array | None = None
    weights: Array | None = None
    val_weights: Array | None = None
    test_weights: Array | None = None
    unknown_label_share: float = 0.0
    test_origin: pd.DataFrame | None = None
    test_values: pd.DataFrame | None = None
    texts: pd.DataFrame | None = None
    scoring: Scoring | None = None
    task: str = ""
    order: Array | None = None
    val_order: Array | None = None
    test_order: Array | None = None

    def __post_init__(self) -> None:
        if not self.task:
            object.__setattr__(self, "task", "regression" if self.classes == 1 else "classification")

    @property
    def input_shape(self) -> tuple[int, ...]:
        """The shape of one row's input."""
        return tuple(self.train[0][0].shape)

    @property
    def places(self) -> pd.DataFrame:
        """What identifies each training row to the user: its `origin`, or else its index."""
        return pd.DataFrame({"index": np.arange(len(self.train))}) if self.origin is None else self.origin

    @property
    def fold_features(self) -> Callable[[Array], Array] | None:
        """Gives the features of all training rows from the targets of some alone. None if no feature depends on any."""
        if self.scoring is None:
            return None
        scoring, (features, targets) = self.scoring.take(np.arange(len(self.train))), self.train.tensors
        return partial(scoring.features, features.numpy(), targets.numpy(), self.weights, self.groups, self.order)

    def with_scores(self) -> Self:
        """With a table's scores learnt from the training rows and targets as they now are."""
        if self.scoring is None:
            return self
        parts = {name: rows for name in ("train", "val", "test") if (rows := getattr(self, name)) is not None}
        features = torch.cat([rows.tensors[0] for rows in parts.values()]).numpy()
        targets, rows = self.train.tensors[1].numpy(), np.arange(len(self.train))
        features, columns = self.scoring.learn(features, targets, self.weights, self.groups, self.order, rows)
        scored = torch.from_numpy(features).split(list(map(len, parts.values())))
        parts = {name: TensorDataset(x, held.tensors[1]) for (name, held), x in zip(parts.items(), scored, strict=True)}
        return replace(self, **parts, source=replace(self.source, inputs=self.source.inputs | {"columns": columns}))

    def subsample(self, size: int, seed: int) -> Self:
        """Keep `size` training rows: the latest if they are in time, and else a random choice."""
        check_integer("data.train_size", size, 1)
        if size > len(self.train):
            raise InputError(f"data.train_size={size} is more than the {len(self.train)} training rows. Lower it.")
        rows = self._shuffled_rows(seed, "subsample") if self.order is None else self.order.argsort(kind="stable")[::-1]
        return self._keep(np.sort(rows[:size])).with_scores()

    def hold_out(self, size: int, seed: int) -> Self:
        """Move `size` training rows to the validation set: the latest, or any. Groups and times move whole."""
        if not 0 < size < len(self.train):
            raise InputError(
                f"Cannot hold out {size} of {len(self.train)} training rows for validation. "
                "Hold out at least one row, and fewer than all."
            )
        if self.order is not None:
            train, val = split_in_time(self.order, size / len(self.train), self.source.order)
        elif self.groups is None:
            val, train = map(np.sort, np.split(self._shuffled_rows(seed, "hold out"), [size]))
        else:
            train, val = split_rows(len(self.train), size / len(self.train), seed, self.groups)
        weights, order = part(self.weights, val), part(self.order, val)
        kept = replace(self._keep(train, val), val=_take(self.train, val), val_weights=weights, val_order=order)
        return kept.with_scores()

    def add_label_noise(self, share: float, seed: int) -> Self:
        """Make `share` of the training rows' labels wrong."""
        check_number("data.label_noise", share, below=1)
        if share == 0:
            return self
        inputs, labels = self.train.tensors
        noisy = torch.from_numpy(TARGETS[self.task].with_noise(labels.numpy(), self.classes, share, seed))
        return replace(self, train=_with_tensors(self.train, inputs, noisy)).with_scores()

    def _keep(self, rows: Array, val: Array | None = None) -> Self:
        per_row: dict[str, Any] = {name: part(getattr(self, name), rows) for name in ("groups", "weights", "order")}
        tests = len(self.train) + len(self.val or ())
        val = np.arange(len(self.train), tests) if val is None else val
        in_turn = np.r_[rows, val, tests + np.arange(len(self.test))]
        per_row |= {
            name: whole.take(in_turn) for name in ("texts", "scoring") if (whole := getattr(self, name)) is not None
        }
        return replace(self, train=_take(self.train, rows), origin=self.places.iloc[rows], **per_row)

    def _shuffled_rows(self, seed: int, purpose: str) -> Array:
        return np.random.default_rng(derive_seed(seed, purpose)).permutation(len(self.train))


def part(values: Array | None, rows: Array) -> Array | None:
    """The values of these rows, if there are any values."""
    return None if values is None else values[rows]


def _take(dataset: TensorDataset, rows: Array) -> TensorDataset:
    return _with_tensors(dataset, *(tensor[rows] for tensor in dataset.tensors))


def _with_tensors(dataset: TensorDataset, *tensors: Tensor) -> TensorDataset:
    changed = copy.copy(dataset)
    changed.tensors = tensors
    return changed


def split_rows(
    rows: int, share: float, seed: int, groups: Array | None = None, labels: Array | None = None
) -> tuple[Array, Array]:
    """Training and test rows. Groups stay whole; without them, each class is split alike and keeps a training row.

    scikit-learn's stratified splitters refuse a class with one row.
    """
    check_number("data.test_share", share, positive=True, below=1)
    units = np.arange(rows) if groups is None else pd.factorize(groups)[0]
    count = units.max() + 1
    if rows < FEWEST_ROWS or count < 3:
        raise InputError(
            f"Too little data: {rows} rows in {count} groups. At least {FEWEST_ROWS} rows in 3 are needed."
        )
    turn = np.random.default_rng(derive_seed(seed, "test rows")).permutation(count)
    if groups is None and labels is not None:
        classes = pd.Series(labels[turn]).groupby(labels[turn])
        place = (classes.cumcount() + 0.5) / classes.transform("size") + (classes.cumcount(ascending=False) == 0)
        turn = turn[np.argsort(place.to_numpy(), kind="stable")]
    held = np.isin(units, turn[: np.clip(round(share * count), 1, count - 2)])
    return np.flatnonzero(~held), np.flatnonzero(held)


def split_in_time(order: Array, share: float, column: str | None) -> tuple[Array, Array]:
    """Earlier and later rows, as nearly by `share` as keeping each time whole allows. Two times are left to train."""
    check_number("data.test_share", share, positive=True, below=1)
    times, earlier = np.unique(np.sort(order), return_index=True)
    if len(order) < FEWEST_ROWS or len(times) < 3:
        raise InputError(
            f"Too few rows, or too few distinct times in {column!r}: {len(times)} in {len(order)} rows. Holding out "
            f"the latest needs at least 3 in {FEWEST_ROWS} rows. Give a finer time as data.order, or more rows."
        )
    held = order >= times[2:][np.abs(earlier[2:] - (1 - share) * len(order)).argmin()]
    return np.flatnonzero(~held), np.flatnonzero(held)
