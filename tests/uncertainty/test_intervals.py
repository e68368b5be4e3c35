import pickle

import numpy as np
import pytest
from scipy.stats import norm, poisson

from automodel.imputation.engine import impute
from automodel.imputation.predictive import Gaussian
from automodel.imputation.splits import Plan
from automodel.uncertainty.intervals import IntervalCalibration
from automodel.uncertainty.spread import tail_chance
from automodel.uncertainty.storage import from_arrays, to_arrays


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def inside(ends, targets):
    return (ends[:, 0] <= targets) & (targets <= ends[:, 1])


def houses(rng, rows, noise=0.5):
    typical = 1e5 * np.exp(0.8 * rng.normal(size=rows))
    return typical, typical * np.exp(noise * rng.normal(size=rows))


def test_width_and_skew_match_the_true_quantiles_of_cheap_and_dear_rows(rng):
    calibration = IntervalCalibration.fit(*houses(rng, 5000))
    typical = np.array([4e4, 1e5, 3e5])
    expected = typical[:, None] * np.exp(0.5 * norm.ppf([0.05, 0.95]))
    np.testing.assert_allclose(calibration.intervals(typical, 0.9), expected, rtol=0.15)


def test_the_width_follows_an_input_that_the_prediction_ignores(rng):
    features = rng.normal(size=(8000, 4))
    noisy = features[:, 1] > 0
    targets = features[:, 0] + np.where(noisy, 2, 0.4) * rng.normal(size=8000)
    fitted = IntervalCalibration.fit(features[:2000, 0], targets[:2000], features[:2000])
    ends = fitted.intervals(features[:, 0], 0.9, features)
    for part in (noisy, ~noisy):
        assert inside(ends, targets)[2000:][part[2000:]].mean() == pytest.approx(0.9, abs=0.04)
    np.testing.assert_array_equal(from_arrays(to_arrays(fitted)).intervals(features[:, 0], 0.9, features), ends)


@pytest.mark.parametrize("rows", [20, 60, 250])
def test_few_rows_still_cover(rng, rows):
    def coverage():
        predictions = rng.normal(size=rows + 500)
        targets = predictions + rng.standard_t(4, size=rows + 500)
        ends = IntervalCalibration.fit(predictions[:rows], targets[:rows]).intervals(predictions[rows:], 0.9)
        return inside(ends, targets[rows:]).mean()

    assert np.mean([coverage() for _ in range(40)]) == pytest.approx(0.9, abs=0.025)


def test_a_positive_target_has_positive_ends_and_a_count_may_reach_zero(rng):
    targets, new = rng.exponential(size=300), np.array([-9, 0, 0.01, 1.0])
    ends = IntervalCalibration.fit(np.ones(300), targets).intervals(new, 0.99)
    assert (ends[2:] > 0).all()
    assert inside(ends, new).all()
    assert IntervalCalibration.fit(np.ones(300), targets.round()).intervals(new[1:], 0.99).min() == 0


@pytest.mark.parametrize("kept", [1.0, 0.7])
def test_an_interval_reaches_zero_where_the_true_lower_quantile_is_zero(rng, kept):
    rates, new = rng.lognormal(0.5, 1, 600), np.array([0.5, 1, 1.5, 2, 8, 12])
    fitted = IntervalCalibration.fit(kept * rates, rng.poisson(rates) * (rng.random(600) < kept))
    ends = fitted.intervals(kept * new, 0.9)
    np.testing.assert_array_equal(ends[:, 0] == 0, 1 - kept + kept * poisson.pmf(0, new) > 0.05)
    np.testing.assert_array_equal(from_arrays(to_arrays(fitted)).intervals(kept * new, 0.9), ends)


@pytest.mark.parametrize("targets", [np.zeros(30), np.arange(-3.0, 0), np.arange(400.0) % 2])
def test_exact_predictions_give_intervals_of_no_width(targets):
    ends = IntervalCalibration.fit(targets, targets, targets[:, None]).intervals(targets, 0.5, targets[:, None])
    np.testing.assert_allclose(ends, np.column_stack([targets, targets]), atol=1e-9)


def test_intervals_hold_for_the_weighted_rows(rng):
    counted = np.arange(4000) % 4 == 0
    targets = np.where(counted, 3, 1) * rng.normal(size=4000)
    ends = IntervalCalibration.fit(np.zeros(4000), targets, weights=counted + 1e-3).intervals(np.zeros(1), 0.9)
    np.testing.assert_allclose(ends[0], 3 * norm.ppf([0.05, 0.95]), rtol=0.1)


def test_a_dear_house_is_not_called_wrong_but_a_cheap_one_with_a_slipped_digit_is(rng):
    typical, prices = houses(rng, 2000, noise=0.25)
    prices[typical.argmin()] *= 10
    imputation = impute(lambda split: Gaussian.from_errors(typical[split.held_out], prices - typical), prices, Plan())
    issues = imputation.label_issues()
    assert issues.iloc[0][["index", "probably_wrong"]].tolist() == [typical.argmin(), True]
    assert issues["probably_wrong"].sum() <= 3
    assert (issues["suggested"].head(100) > np.quantile(typical, 0.9)).mean() < 0.25


def test_an_average_of_models_gets_the_narrower_interval_that_it_has_earned(rng):
    targets, own_errors = rng.normal(size=20_000), 0.4 * rng.normal(size=(5, 20_000))
    calibration = IntervalCalibration.fit(
        own_errors[0], targets + own_errors[0] - own_errors[1], disagreement=own_errors.var(axis=0).mean()
    )
    expected = 2 * norm.ppf(0.95) * np.std(targets - own_errors.mean(axis=0))
    assert np.diff(calibration.intervals(rng.normal(0, 0.4, 500), 0.9)).mean() == pytest.approx(expected, rel=0.02)


def test_claims_among_zeros_are_not_called_wrong_but_a_slip_among_them_is(rng):
    claims = (rng.random(1000) < 0.05) * rng.gamma(4, 500, size=1000)
    claims[0] = 1e5
    chance = tail_chance(rng.normal(100, 5, size=1000), claims)
    assert chance.argmin() == 0
    assert 1 <= np.sum(chance < 0.1 / 1000) <= 3


@pytest.mark.parametrize("rows", [200, 1000, 10_000])
@pytest.mark.parametrize("slip", [1, 100, 0.01])
def test_a_long_tail_is_not_called_wrong_but_a_slip_of_a_hundred_times_is(rng, rows, slip):
    usual = np.linspace(8000, 12_000, rows)
    costs = rng.normal(usual, 300) + (rng.random(rows) < 0.07) * rng.uniform(8000, 22_000, rows)
    costs[0] *= slip
    flagged = np.flatnonzero(tail_chance(usual + 1000, costs) < 0.1 / rows)
    assert flagged.tolist() == ([] if slip == 1 else [0])


def test_a_code_for_missing_is_called_wrong_however_many_rows_have_it(rng):
    predictions, coded = rng.normal(size=500), np.arange(500) < 50
    chance = tail_chance(predictions, np.where(coded, 999_999, rng.normal(predictions)))
    np.testing.assert_array_equal(chance < 0.1 / 500, coded)


def test_a_calibration_is_left_unchanged_by_use(rng):
    fitted = IntervalCalibration.fit(*houses(rng, 300))
    before, first = pickle.dumps(fitted), fitted.region(np.array([1e5]), 0.9)
    assert np.diff(fitted.region(np.array([1e5]), 0.5)) < np.diff(first)
    np.testing.assert_array_equal(fitted.region(np.array([1e5]), 0.9), first)
    assert pickle.dumps(fitted) == before


def test_an_interval_that_is_moved_above_zero_is_pointed_out(rng, caplog):
    predictions = rng.uniform(10, 30, size=100)
    calibration = IntervalCalibration.fit(predictions, rng.normal(predictions))
    calibration.intervals(np.array([0.5, 20]), 0.9)
    assert not caplog.text
    calibration.intervals(np.array([-20.0, 20]), 0.9)
    assert "1 interval(s) lie wholly below 0" in caplog.text
