"""Which rows are repeats of one another, and so must share a fold."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import gen_batches

from automodel.arrays import Array

FEWEST_DISTINCT = 20
USUAL_REPEATS = 5  # of each distinct row, on average, if inputs with few levels are to count as the population
LARGEST_SHARE = 0.1  # of all rows in one group
CHUNK = 1 << 18  # numbers


def group_repeats(inputs: Any) -> Array | None:
    """A group for each row, shared by rows with the same inputs; or None if the folds need no groups.

    A model that has seen a row's twin predicts that row too well, which makes intervals too narrow. But if there are
    so few distinct inputs that new rows will be repeats as well, holding them out together would be too harsh.

    Args:
        inputs: An array, sparse matrix or DataFrame with the rows along its first axis, or a hash of each row.
    """
    if isinstance(inputs, pd.DataFrame):
        inputs = inputs.apply(lambda column: pd.factorize(column)[0]).to_numpy()
    inputs = sparse.csr_array(inputs) if sparse.issparse(inputs) else np.asarray(inputs)
    rows = inputs.shape[0]
    table = None if inputs.ndim == 1 else inputs.reshape(rows, -1)
    if isinstance(table, np.ndarray) and table.size and len(pd.unique(table[:, 0])) == rows:
        return None
    codes = pd.factorize(inputs if table is None else _row_hashes(table), use_na_sentinel=False)[0]
    sizes = np.bincount(codes)
    if len(sizes) < FEWEST_DISTINCT:
        return None
    if table is not None and rows >= USUAL_REPEATS * len(sizes) and _levels(table, codes) <= len(sizes):
        return None
    # A very common input, such as an empty row, will come again too.
    grouped = ((sizes > 1) & (sizes <= LARGEST_SHARE * rows))[codes]
    return pd.factorize(np.where(grouped, codes, rows + np.arange(rows)))[0] if grouped.any() else None


def _row_hashes(table: Any) -> Array:
    factors = np.random.default_rng(0).integers(2**64, size=table.shape[1], dtype=np.uint64) | np.uint64(1)
    if sparse.issparse(table):
        totals = np.cumsum(np.append(np.uint64(0), _hashes(table.data) * factors[table.indices]))
        return np.diff(totals[table.indptr])
    chunks = gen_batches(len(table), max(1, CHUNK // max(1, table.shape[1])))
    return np.concatenate([_hashes(table[rows]) @ factors for rows in chunks])


def _hashes(values: Array) -> Array:
    """Zero, of either sign, has the hash 0, so a sparse row may leave it out."""
    numbers = np.where(np.isnan(values), np.nan, values.astype(np.float64) + 0.0)
    return pd.util.hash_array(numbers.ravel()).reshape(values.shape)


def _levels(table: Any, codes: Array) -> int:
    """How many values the columns take, beyond one each."""
    distinct = table[np.unique(codes, return_index=True)[1]]
    if sparse.issparse(distinct):
        return len(np.unique(distinct.indices + 1j * distinct.data))
    return sum(len(pd.unique(column)) - 1 for column in distinct.T)
