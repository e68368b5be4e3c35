import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from automodel.imputation.repeats import group_repeats


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(
    "form",
    [np.asarray, sparse.csr_array, pd.DataFrame, lambda x: x.reshape(-1, 8, 5), lambda x: [row.tobytes() for row in x]],
    ids=["array", "sparse", "frame", "images", "hashes"],
)
def test_copies_share_a_group_and_distinct_rows_need_none(rng, form):
    distinct, copies = rng.integers(-1, 2, size=(50, 40)).astype(float), rng.integers(50, size=120)
    assert group_repeats(form(distinct)) is None
    np.testing.assert_array_equal(group_repeats(form(distinct[copies])), pd.factorize(copies)[0])


def test_gaps_and_the_sign_of_zero_do_not_hide_a_copy(rng):
    rows = np.column_stack([np.zeros(30), np.full(30, np.nan), rng.normal(size=30)])
    np.testing.assert_array_equal(group_repeats(np.vstack([rows, rows * [-1, -1, 1]])), np.tile(np.arange(30), 2))


def test_repeats_that_are_the_population_are_not_grouped(rng):
    assert group_repeats(np.tile(rng.normal(size=(8, 3)), (3, 1))) is None
    assert group_repeats(rng.integers(4, size=(2000, 3))) is None
    assert group_repeats(np.vstack([np.zeros((50, 2)), rng.normal(size=(50, 2))])) is None
    assert group_repeats(np.tile(rng.normal(size=(30, 3)), (50, 1))).max() == 29
