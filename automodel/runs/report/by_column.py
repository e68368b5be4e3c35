"""The predictions and their errors, against the values in the user's own columns."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri
from torch import Tensor

from automodel.arrays import Array
from automodel.data.splits import DataSplits
from automodel.runs.report.importance import user_columns
from automodel.runs.report.wording import value_text

SHOWN_COLUMNS, BACKGROUND_ROWS = 4, 200
QUANTILES = (0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95)
SHOWN_GROUPS, FEWEST_IN_GROUP, BANDS, SEARCHED_COLUMNS = 5, 10, 4, 100
FALSE_ALARMS = 0.05  # the share of tables without a weak group in which one is named


class Dependence(NamedTuple):
    """The mean prediction if every row had each of these `values` in the `column`."""

    column: str
    values: list[str]
    means: Array


class Group(NamedTuple):
    """The test rows with this `value` in the `column`, and their mean error."""

    column: str
    value: str
    rows: int
    error: float


def column_values(splits: DataSplits) -> pd.DataFrame:
    """The test rows as the user knows them. A data set that is no file of theirs has only its numbers."""
    if splits.test_values is not None:
        times = [column["name"] for column in splits.source.inputs["columns"] if column["kind"] == "time"]
        return splits.test_values.assign(**{name: pd.to_timedelta(splits.test_values[name], "h") for name in times})
    names = list(splits.source.feature_names)
    return pd.DataFrame(splits.test.tensors[0].numpy(), columns=names) if names else pd.DataFrame()


def partial_dependence(
    predict: Callable[[Iterator[Tensor]], Array], splits: DataSplits, names: Sequence[str], weights: Array
) -> Iterator[Dependence]:
    """For the first few of `names`. A value is set by copying its numbers from a row that has it, in any encoding."""
    table, spans, features = column_values(splits), dict(user_columns(splits)), splits.test.tensors[0]
    background = np.random.default_rng(0).permutation(np.flatnonzero(weights))[:BACKGROUND_ROWS]
    for name in [name for name in names if name in table and table[name].nunique() > 1][:SHOWN_COLUMNS]:
        examples = _typical(table[name].dropna())
        varied = features[background].repeat(len(examples), 1, 1)
        varied[:, :, spans[name]] = features[examples.index.tolist()][:, None, spans[name]]
        predictions = np.stack(np.split(predict(iter(varied)), len(examples)))
        yield Dependence(name, list(map(value_text, examples)), np.average(predictions, 1, weights[background]))


def _is_ordered(column: pd.Series) -> bool:
    return column.dtype.kind in "fiumM"


def _typical(column: pd.Series) -> pd.Series:
    """A few cells with different values: from low to high, or the commonest categories."""
    if not _is_ordered(column):
        first = column.drop_duplicates()
        return first.iloc[pd.Index(first).get_indexer(column.value_counts().index[: len(QUANTILES)])]
    ordered = column.sort_values()
    spread = ordered.iloc[[round(share * (len(ordered) - 1)) for share in QUANTILES]].drop_duplicates()
    # A column that is nearly always the same has its effect in the other rows.
    return spread if len(spread) > 1 else ordered.iloc[[0, len(ordered) // 2, -1]].drop_duplicates()


def weakest_groups(splits: DataSplits, names: Sequence[str], errors: Array) -> list[Group]:
    """The groups whose error is higher than chance explains, among so many groups; at most one for each column."""
    table, found = column_values(splits), []
    for name in [name for name in dict.fromkeys([*names, *table]) if name in table][:SEARCHED_COLUMNS]:
        column = table[name]
        banded = _is_ordered(column) and column.nunique() > BANDS
        keys = np.ceil(BANDS * column.rank(pct=True)) if banded else column
        for rows in column.groupby(keys, dropna=False, observed=True).indices.values():
            if FEWEST_IN_GROUP <= len(rows) < len(errors):
                # The larger spread, since a few wild errors in a group are no pattern.
                noise = max(errors[rows].std(), errors.std()) * np.sqrt(1 / len(rows) - 1 / len(errors))
                excess = (errors[rows].mean() - errors.mean()) / (noise or 1)
                found.append((errors[rows].mean(), excess, name, rows))
    weakest: dict[str, Group] = {}
    for error, excess, name, rows in sorted(found, key=lambda item: -item[0]):
        if excess > ndtri(1 - FALSE_ALARMS / len(found)) and name not in weakest:
            weakest[name] = Group(name, _range_text(table[name].iloc[rows]), len(rows), float(error))
    return list(weakest.values())[:SHOWN_GROUPS]


def _range_text(cells: pd.Series) -> str:
    ends: Any = (cells.min(), cells.max()) if _is_ordered(cells) else cells.iloc[:1]
    return " to ".join(dict.fromkeys(map(value_text, ends)))
