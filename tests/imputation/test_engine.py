import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import kstest

from automodel.imputation.engine import impute
from automodel.imputation.execution.cache import FoldCache
from automodel.imputation.predictive import Gaussian
from automodel.imputation.splits import Plan

TARGETS = np.random.default_rng(0).normal(size=600)
TWO_WAVES = Plan(ratios=(0.8, 1.2))


class MeanImputer:
    """Its spread is right only when the resample is as large as the rows it is drawn from."""

    def __init__(self, fail_after=math.inf):
        self.splits, self.fail_after = [], fail_after

    def __call__(self, split):
        if len(self.splits) >= self.fail_after:
            raise KeyboardInterrupt
        self.splits.append(split)
        ones = np.ones(len(split.held_out))
        return Gaussian(TARGETS[split.current].mean() * ones, len(split.future) / len(split.current) * ones)


@given(st.lists(st.integers(0, 12), min_size=5, max_size=60), st.integers(2, 5), st.integers(1, 25), st.integers(0, 9))
def test_a_round_holds_out_each_row_once_and_keeps_groups_whole(groups, folds, tenths, seed):
    plan, groups = Plan(folds=folds, ratios=[tenths / 10], seed=seed), np.array([*groups, 20, 21, 22, 23, 24])
    splits = plan.splits(plan.group_codes(len(groups), groups), 0, tenths / 10)
    assert len(splits) == folds
    assert sorted(np.concatenate([split.held_out for split in splits])) == list(range(len(groups)))
    for split in splits:
        assert set(groups[split.held_out]).isdisjoint(groups[split.future])
        assert len(split.future) + len(split.held_out) == len(groups)
        assert set(split.current) <= set(split.future)
        assert len(split.current) == math.ceil(Fraction(tenths, 10) * len(split.future))


def test_the_best_calibrated_ratio_is_chosen_and_its_round_is_reused():
    imputer = MeanImputer()
    result = impute(imputer, TARGETS, Plan(rounds=3, folds=2, ratios=(0.3, 1.0, 3.0)))
    assert result.ratio == 1.0
    assert len(result.rounds) == 3
    assert [len(split.current) for split in imputer.splits] == [90, 90, 300, 300, 900, 900, 300, 300, 300, 300]
    first_folds = [split.held_out.tolist() for split in imputer.splits[::2]]
    assert first_folds[0] == first_folds[1] == first_folds[2] != first_folds[3] != first_folds[4]
    assert (result.ks_statistic, result.ks_pvalue) == tuple(kstest(result.cdf_values, "uniform"))


def test_the_statistic_decides_when_the_p_values_underflow():
    def too_narrow(split):
        size = len(split.held_out)
        return Gaussian(np.zeros(size), np.full(size, 0.1 * len(split.current) / len(split.future)))

    result = impute(too_narrow, np.random.default_rng(0).normal(size=40_000), Plan(1, 2, (0.5, 2.0)))
    assert [test.pvalue for test in result.calibration.values()] == [0, 0]
    assert result.ratio == 2.0


def test_predictions_come_back_in_the_order_of_the_rows():
    result = impute(lambda split: Gaussian(1.0 * split.held_out, np.ones(len(split.held_out))), TARGETS, Plan(folds=7))
    np.testing.assert_array_equal(result.predictions, np.arange(600))


def test_the_standard_bootstrap_has_no_folds():
    imputer = MeanImputer()
    result = impute(imputer, TARGETS, Plan(rounds=4, bootstrap=True))
    assert (result.ratio, len(imputer.splits)) == (1.0, 4)
    for split in imputer.splits:
        assert len(split.current) == len(split.future) == len(split.held_out) == 600
        assert len(set(split.current)) / 600 == pytest.approx(1 - 1 / math.e, abs=0.05)


def test_the_result_depends_on_the_seed_and_not_on_the_number_of_jobs():
    serial, parallel = (impute(MeanImputer(), TARGETS, TWO_WAVES, n_jobs=jobs).predictions for jobs in (1, 2))
    np.testing.assert_array_equal(serial, parallel)
    assert not np.array_equal(serial, impute(MeanImputer(), TARGETS, Plan(seed=1)).predictions)


def test_an_interruption_loses_only_the_fold_in_progress(tmp_path):
    cache, second = FoldCache(tmp_path, "key", Gaussian), MeanImputer()
    with pytest.raises(KeyboardInterrupt):
        impute(MeanImputer(fail_after=3), TARGETS, TWO_WAVES, cache=cache)
    resumed = impute(second, TARGETS, TWO_WAVES, cache=cache)
    assert len(second.splits) == TWO_WAVES.fits - 3
    np.testing.assert_array_equal(resumed.predictions, impute(MeanImputer(), TARGETS, TWO_WAVES).predictions)


@pytest.mark.parametrize("damage", ["empty", "truncated", "flipped", "swapped", "pickled"])
def test_a_damaged_entry_is_fitted_again_with_a_warning(tmp_path, damage):
    cache, second = FoldCache(tmp_path, "key", Gaussian), MeanImputer()
    expected = impute(MeanImputer(), TARGETS, TWO_WAVES, cache=cache)
    path, other = sorted(tmp_path.glob("*.npz"))[:2]
    content = path.read_bytes()
    flipped = content[:2000] + bytes([content[2000] ^ 1]) + content[2001:]
    if damage == "pickled":
        np.savez(path, mean=np.array([{}], dtype=object))
    else:
        path.write_bytes({"empty": b"", "truncated": content[:-30], "flipped": flipped}.get(damage, other.read_bytes()))
    with pytest.warns(UserWarning, match="damaged"):
        result = impute(second, TARGETS, TWO_WAVES, cache=cache)
    assert len(second.splits) == 1
    np.testing.assert_array_equal(result.predictions, expected.predictions)


@pytest.mark.parametrize(
    ("rows", "groups", "message"),
    [(2, None, "fewer rows"), (6, list("aaabbb"), "fewer groups"), (6, [1, 2], "one group for each row"),
     (4, [1, 2, 3, math.nan], "Row 3 has no group")],
)  # fmt: skip
def test_rows_that_cannot_be_split_are_refused(rows, groups, message):
    with pytest.raises(ValueError, match=message):
        impute(MeanImputer(), TARGETS[:rows], Plan(folds=3), groups=groups)
