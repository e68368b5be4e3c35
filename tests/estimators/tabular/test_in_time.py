"""Rows in time, and new rows that are unlike the training rows."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

from automodel import AMClassifier, AMRegressor, InputError
from automodel.estimators.tabular import ensemble, estimators, stacking
from automodel.estimators.tabular.networks import NetworkOptions
from automodel.fitting.heads.fit import fit_heads
from automodel.models.heads import Features
from tests.estimators.tabular.problems import waves

pytestmark = pytest.mark.usefixtures("quick")


def test_forward_folds_show_the_error_that_shuffled_folds_hide():
    rng = np.random.default_rng(0)
    days = rng.permutation(300) // 10
    inputs, target = np.column_stack([days, rng.normal(size=300)]), rng.normal(size=30)[days]
    shuffled = AMRegressor(0).fit(inputs, target).imputation_
    forward = AMRegressor(0).fit(inputs, target, order=np.datetime64("2024-01-01") + days).imputation_
    np.testing.assert_array_equal(np.isnan(forward.predictions), days < 10)
    assert np.var(shuffled.predictions - target) < 0.3 < 0.7 < np.nanmean((forward.predictions - target) ** 2)


@pytest.mark.parametrize("kind", ["networks", "kernel", "boosted trees", "extra trees", "heads"])
def test_each_model_is_judged_without_the_latest_rows_and_then_learns_from_them(kind, monkeypatch):
    monkeypatch.setattr(stacking, "_worth_their_time", lambda _, each: [one for one in each if one.kind == kind][:1])
    inputs, late = waves(150)[0], np.arange(150) >= 100
    inputs[:, 3] = late
    target, shared = inputs[:, 0] + 10.0 * late, {"seed": 0, "folds": 2, "order": np.arange(150)}
    if kind == "heads":
        fitted = fit_heads(Features(inputs), target, "regression", 1, **shared)
        predictions = fitted.predict(Features(inputs))
        assert fitted.units["scale"] == pytest.approx(np.nanmean((fitted.imputation.predictions - target) ** 2) ** 0.5)
    else:
        fitted = ensemble.fit_ensemble(inputs, target, 1, NetworkOptions(width=8, epochs=30), **shared)
        predictions = fitted.target.decode(fitted.model(torch.from_numpy(inputs)))
    assert fitted.imputation.predictions[late].mean() < 3.5 < predictions[late].mean()


def test_old_rows_fade_where_the_rule_changes_and_not_where_it_stays():
    (inputs, _), order, new = waves(600), np.arange(600), waves(200, seed=1)[0]
    for slopes, fades in ((order / 150 - 2, True), (np.full(600, 2.0), False)):
        model = AMRegressor(0).fit(inputs, slopes * inputs[:, 0] + inputs[:, 1], order=order)
        assert (model.choices_["half-life"]["chosen"] != "none") == fades
        assert np.polyfit(new[:, 0], model.predict(new), 1)[0] > 0.8


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_column_that_counts_time_stays_at_its_latest_value_if_its_trend_did_not_last(monkeypatch):
    monkeypatch.setattr(estimators, "NetworkOptions", partial(NetworkOptions, width=8, epochs=60, multiples=(0.0,)))
    days, inputs = np.arange(600), waves(600)[0][:, :2]
    model = AMRegressor(0).fit(np.column_stack([days, inputs]), np.minimum(days, 180) / 30 + inputs[:, 0], order=days)
    assert model.choices_["inputs"]["chosen"] == "within their range"
    latest, later = (model.predict(np.column_stack([np.full(600, day), inputs])) for day in (599, 900))
    np.testing.assert_array_equal(later, latest)


def test_intervals_are_as_wide_as_the_worse_period_needs():
    inputs, rng = waves(1200)[0], np.random.default_rng(1)
    noise = np.where(np.arange(1200) // 400 == 1, 3.0, 0.5) * rng.normal(size=1200)
    model = AMRegressor(0).fit(inputs, inputs[:, 0] + noise, order=np.arange(1200))
    assert np.ptp(model.predict_interval(inputs, 0.9), axis=1).mean() == pytest.approx(2 * 1.645 * 3, rel=0.1)


def test_a_rare_category_is_scored_from_earlier_rows_alone():
    shop = np.arange(900) // 3
    frame, target = pd.DataFrame({"shop": pd.Categorical(shop)}), np.random.default_rng(0).normal(size=300)[shop]
    frame["size"] = np.random.default_rng(1).normal(size=900)

    def error(**options):
        return np.nanmean((AMRegressor(0).fit(frame, target, **options).imputation_.predictions - target) ** 2)

    assert error() < 0.6 < 0.9 < error(order=np.arange(900))


def test_rows_without_weight_change_nothing_and_are_not_judged():
    (inputs, target), order = waves(90), np.arange(90)
    kept = order % 4 > 0
    padded = AMRegressor(0).fit(inputs, np.where(kept, target, 1e6), kept, order=order)
    alone = AMRegressor(0).fit(inputs[kept], target[kept], order=order[kept])
    np.testing.assert_array_equal(padded.predict_interval(inputs), alone.predict_interval(inputs))
    assert not padded.imputation_.judged[~kept].any()


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")
def test_a_class_may_first_come_late_and_three_rows_are_enough():
    inputs, labels = waves(120, 2)
    labels[100:], inputs[100:, 3] = 2, 9
    model = AMClassifier(None, 0).fit(inputs, labels, order=np.arange(120))
    assert np.mean(model.predict(inputs[100:]) == 2) > 0.8
    assert np.mean(model.predict(inputs[:100]) == labels[:100]) > 0.8
    assert np.isfinite(AMRegressor(0).fit(inputs[:3], [1, 2, 4], order=[1, 2, 3]).predict_interval(inputs)).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"order": [*range(19), None]}, "Row 19 has no time"),
        ({"order": ["2024-01-01"] * 19 + ["soon"]}, "Row 19 has 'soon'"),
        ({"order": np.arange(20) % 2}, "too few distinct times"),
        ({"order": np.arange(19)}, "for 20 rows"),
        ({"order": np.arange(20), "groups": np.arange(20)}, "groups"),
    ],
)
def test_a_bad_order_is_named(options, cause):
    with pytest.raises(InputError, match=cause):
        AMRegressor().fit(*waves(20), **options)


@pytest.mark.parametrize("outputs", [1, 2])
def test_only_a_large_batch_of_unlike_rows_gets_a_warning(outputs):
    model = (AMRegressor if outputs == 1 else AMClassifier)(random_state=0).fit(*waves(400, outputs))
    new = waves(3000, seed=1)[0].clip(-3, 3)
    shifted = np.column_stack([np.full(3000, 0.8), np.abs(new[:, 1:])])
    with warnings.catch_warnings(action="error"):
        model.predict(new)
        model.predict(shifted[:20])
    with pytest.warns(UserWarning, match="unlike the training rows") as caught:
        model.predict(shifted)
    assert caught[0].filename == __file__
