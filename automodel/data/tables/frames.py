"""A DataFrame as it comes, with text, dates and gaps, as numbers for a model."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from automodel.arrays import Array
from automodel.data.tables import checks
from automodel.data.tables.encoder import Encoder, range_warning
from automodel.data.tables.encoding import Column, fit_column
from automodel.data.tables.formats.sheet import cell_text
from automodel.data.tables.kinds import FEATURE_KINDS, infer_kind, unused_columns
from automodel.data.tables.scores import outcomes
from automodel.data.tables.table import Table
from automodel.data.tables.values import Spelling, Values
from automodel.data.targets import TARGETS
from automodel.data.text import key, tidy


@dataclass
class FrameEncoding:
    """What was learnt about a DataFrame's columns, in plain values.

    Attributes:
        columns: The encoding of each column that is used.
        kinds: The kind of every column, among them those that are not used: identifier and empty.
        dayfirst: Whether dates written as text had the day first.
        ranges: The least and greatest value of each column that has an order.
        values: The class that reads the cells.
    """

    columns: list[Column]
    kinds: dict[str, str]
    dayfirst: bool | None = None
    ranges: dict[str, list[float]] = field(default_factory=dict)
    values: type[Values] = Values

    def __post_init__(self) -> None:
        self._encoder = Encoder(self.columns, self.ranges)

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        from automodel.compat.tables import frame_encoding_state

        vars(self).update(frame_encoding_state(state))
        self.__post_init__()

    def texts(self, frame: pd.DataFrame) -> dict[str, list[str]]:
        """The columns of free text, as they were written."""
        names = [column["name"] for column in self.columns if column["kind"] == "text"]
        return _table(frame).written(names).to_dict("list")

    def encode(self, frame: pd.DataFrame) -> tuple[Array, list[str]]:
        """Single-precision numbers without gaps, and warnings about the rows. Columns are matched by name."""
        values = self.values(_table(frame), Spelling())
        values.dayfirst = self.dayfirst
        features, _, sentences = self._encoder.encode(values)
        return features, [*values.table.warnings, *[f"{range_warning(sentences)}."] * bool(sentences)]


@dataclass(frozen=True)
class LearntFrame:
    """A DataFrame's encoding, and its rows as a model should learn from them.

    Attributes:
        groups: Rows that must share a fold, where the features no longer show which are repeats.
        texts: The columns of free text, as they were written.
        fold_features: As in `DataSplits`.
    """

    encoding: FrameEncoding
    features: Array
    warnings: list[str]
    texts: dict[str, list[str]]
    groups: Array | None = None
    fold_features: Callable[[Array], Array] | None = None


def learn_frame(
    frame: pd.DataFrame,
    targets: Array,
    weights: Array | None = None,
    groups: Array | None = None,
    classes: Sequence[str] = (),
    texts: Iterable[str] = (),
    *,
    task: str | None = None,
    order: Array | None = None,
) -> LearntFrame:
    """Learn from the rows that have weight, and check them.

    `targets` are floats, or places among the `classes`. If the `task` has several, `classes` names their columns.
    `order` is each row's time, for rows in time. A column's type settles its kind, unless it is among `texts`.
    Words are read as a file's would be.
    """
    counted = np.ones(len(frame), bool) if weights is None else weights > 0
    everything = Values(_table(frame, dict.fromkeys(texts, "text")), Spelling())
    values, rows, wanted = everything.select(counted), np.arange(counted.sum()), outcomes(targets)[counted]
    kinds = {name: infer_kind(values, name, rows, wanted) for name in values.table.cells}
    used = [name for name, kind in kinds.items() if kind in FEATURE_KINDS]
    columns = [fit_column(values, name, kinds[name], rows, wanted.shape[1]) for name in used]
    checked = checks.Rows.read(values, columns, targets[counted])
    encoding = FrameEncoding(columns, kinds, values.dayfirst, checked.ranges(rows))
    encoder, everything.dayfirst = Encoder(columns, {}), values.dayfirst
    features = encoder.encode(everything, warn=False)[0]
    target = TARGETS[task or ("classification" if classes else "regression")](["y"], classes)
    doubts = checks.doubts(checked, None, target, rows, is_ordered=order is not None) if used else ()
    warnings = [*unused_columns(values, kinds), *values.table.warnings, *doubts]
    written = encoding.texts(frame)
    if (scoring := encoder.scoring(everything)) is None:
        return LearntFrame(encoding, features, warnings, written, groups)
    if groups is None and order is None:
        groups = checks.Rows.read(everything, columns, targets).repeats()
    features, columns = scoring.learn(features, targets, weights, groups, order, np.flatnonzero(counted))
    fold_features = partial(scoring.features, features, targets, weights, groups, order)
    return LearntFrame(replace(encoding, columns=columns), features, warnings, written, groups, fold_features)


def _table(frame: pd.DataFrame, kinds: Mapping[str, str] | None = None) -> Table:
    names: dict[str, str] = {}
    for place, label in enumerate(frame.columns):
        name = tidy(cell_text(label))
        while key(name) in names:
            name = f"{name} ({place + 1})"
        names[key(name)] = name
    cells = frame.set_axis(pd.Index(list(names.values()), dtype=object), axis=1)
    typed = {name: "category" for name, dtype in cells.dtypes.items() if isinstance(dtype, pd.CategoricalDtype)}
    return Table("X", cells, kinds={**typed, **(kinds or {})}, is_file=False, logs=False)
