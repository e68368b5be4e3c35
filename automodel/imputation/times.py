"""The order of rows in time."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from automodel.arrays import Array
from automodel.errors import InputError

FEWEST_TIMES = 3  # a first block, and two folds


def time_ranks(order: Any, rows: int, groups: Any = None) -> Array:
    """Each row's place among the distinct times, from 0. `order` has a number, a time or an ISO date for each row."""
    if groups is not None:
        raise InputError("order cannot go with groups, since the times decide the folds. Leave one out.")
    if np.shape(order) != (rows,):
        raise InputError(f"order has shape {np.shape(order)}, for {rows} rows. Give one time or number for each row.")
    given = pd.Series(order.tolist() if hasattr(order, "detach") else order).reset_index(drop=True)
    if isinstance(given.dtype, pd.CategoricalDtype) and not given.cat.ordered:
        given = given.astype(object)
    if given.isna().any():
        raise InputError(f"Row {given.isna().argmax()} has no time in order. Give it one, or leave the row out.")
    times = _parsed(given) if pd.api.types.is_string_dtype(given.infer_objects().dtype) else given.infer_objects()
    if (unreadable := times.isna() | times.isin([np.inf, -np.inf])).any():
        raise InputError(
            f"Row {unreadable.argmax()} has {given[unreadable.argmax()]!r:.60} in order, which is no time. Give finite "
            "numbers, dates such as 2024-12-31, or what pandas.to_datetime makes of yours."
        )
    ranks, distinct = pd.factorize(times, sort=True)
    if len(distinct) < FEWEST_TIMES:
        raise InputError(
            f"order has too few distinct times ({len(distinct)}) for folds that run forward, which need "
            f"{FEWEST_TIMES}. Give finer times, or leave out order."
        )
    return ranks


def _parsed(given: pd.Series) -> pd.Series:
    """As numbers or as dates, whichever reads more rows. Only ISO dates, since 01/02/2024 has two meanings."""
    with warnings.catch_warnings(action="ignore"):
        numbers = pd.to_numeric(given, errors="coerce")
        dates = pd.to_datetime(given.astype(str), errors="coerce", format="ISO8601", utc=True)
    return max(numbers, dates, key=pd.Series.count)
