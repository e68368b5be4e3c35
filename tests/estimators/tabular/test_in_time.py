"""Rows in time, and new rows that are unlike the training rows."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch

from automodel import AMClassifier, AMRegressor, InputError
from automodel.estimators.tabular import ensemble, stacking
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
    else:
        fitted = ensemble.fit_ensemble(inputs, target, 1, NetworkOptions(width=8, epochs=30), **shared)
        predictions = fitted.target.decode(fitted.model(torch.from_numpy(inputs)))
    assert fitted.imputation.predictions[late].mean() < 3.5 < predictions[late].mean()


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
