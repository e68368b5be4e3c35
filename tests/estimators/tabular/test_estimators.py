import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from joblib import parallel_config
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.metrics import recall_score
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

from automodel import AMClassifier, AMRegressor, InputError
from automodel.estimators.tabular import ensemble, estimators
from tests.estimators.tabular.problems import equal_gains, waves

RANDOM_FOLDS = "A weight of 2 is not two rows: the folds and the batches are drawn at random from the rows given."
EXCEPTIONS = {f"check_sample_weight_equivalence_on_{kind}_data": RANDOM_FOLDS for kind in ("dense", "sparse")}
quickly = pytest.mark.usefixtures("quick")


def orders(rows, seed=0):
    """Text, a category with gaps, a date, a number with gaps and an identifier; and a price that follows them."""
    rng = np.random.default_rng(seed)
    size, days, town = rng.normal(size=rows), rng.integers(700, size=rows), rng.choice(["Ulm", "Graz", None], rows)
    note = rng.choice(["broken", "lovely"], rows)
    frame = {
        "order id": [f"A{seed}-{row}" for row in range(rows)],
        "size": np.where(rng.random(rows) < 0.05, np.nan, size),
        "town": town,
        "sold": pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D"),
        "note": [f"the {word} one from shelf {row}" for row, word in enumerate(note)],
    }
    price = size + days / 200 + 2 * (town == "Ulm") + 2 * (note == "lovely") + rng.normal(size=rows) / 4
    return pd.DataFrame(frame, index=rng.permutation(rows) // 2), price


@quickly
@parametrize_with_checks([AMClassifier(), AMRegressor()], expected_failed_checks=lambda estimator: EXCEPTIONS)
def test_scikit_learns_checks(estimator, check, monkeypatch):
    # Over a hundred fits, so they go without boosting and with one λ. The other tests have both.
    monkeypatch.setattr(ensemble, "boosting_candidates", lambda posed, *_: ([], equal_gains(posed)))
    monkeypatch.setattr(estimators, "NetworkOptions", partial(estimators.NetworkOptions, multiples=(0.3,), epochs=1))
    check(estimator)


def test_at_its_defaults_it_beats_boosting_and_its_intervals_cover():
    (inputs, target), (new, truth) = waves(160, noise=0.2), waves(2000, noise=0.2, seed=1)
    before = torch.get_rng_state()
    model = AMRegressor(random_state=0).fit(inputs, 1e9 + target)
    assert torch.equal(before, torch.get_rng_state())
    rival = HistGradientBoostingRegressor().fit(inputs, target)
    assert np.std(model.predict(new) - truth) < 0.85 * np.std(rival.predict(new) - truth)
    lower, upper = model.predict_interval(new, 0.8).T - 1e9
    assert 0.74 < np.mean((lower <= truth) & (truth <= upper)) < 0.92
    assert set(model.model_weights_) == {"networks", "kernel", "boosted trees", "extra trees"}
    assert sum(model.model_weights_.values()) == pytest.approx(1)


@quickly
def test_a_frame_as_it_comes_in_a_pipeline_and_a_pickle():
    (frame, price), (new, truth) = orders(300), orders(100, seed=1)
    model = AMRegressor(random_state=0).fit(frame, pd.Series(price, index=frame.index))
    assert list(model.column_kinds_.values()) == ["identifier", "number", "category", "date", "text"]
    assert model.score(new, truth) > 0.8
    restored = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(restored.predict_interval(new), model.predict_interval(new))
    np.testing.assert_array_equal(restored.predict(new[:1]), model.predict(new)[:1])
    with pytest.raises(ValueError, match="town"):
        model.predict(new.drop(columns="town"))
    pipeline = make_pipeline(FunctionTransformer(), AMClassifier(random_state=0))
    assert cross_val_score(pipeline, frame, price > np.median(price), cv=2).min() > 0.75


@quickly
def test_sets_cover_and_wrong_labels_are_named():
    (inputs, labels), (new, truth) = waves(600, 3, noise=0), waves(1000, 3, noise=0.2, seed=1)
    names = np.array(["low", "middle", "top"])
    wrong = np.argsort(inputs[:, 1] + 2 * np.sin(2 * inputs[:, 0]))[:100:20]
    labels[wrong] = 2
    issues = AMClassifier(random_state=0).fit(inputs, names[labels]).imputation_.label_issues()
    assert set(wrong) <= set(issues["index"][:12])  # The five are neighbours, and vouch a little for each other.
    assert issues.set_index("index").loc[wrong[0], ["given", "suggested"]].tolist() == ["top", "low"]
    sets = AMClassifier(random_state=0).fit(*waves(600, 3, noise=0.2)).predict_set(new, 0.9)
    assert 0.87 < sets[np.arange(1000), truth].mean() < 0.97
    assert sets.sum(axis=1).mean() < 1.8


@quickly
def test_rows_without_weight_change_nothing_and_heavy_rows_win():
    inputs, target = waves(240)
    spoilt, weights = np.where(np.arange(240) < 200, target, 1e6), np.arange(240) < 200
    alone = AMRegressor(random_state=0).fit(inputs[:200], target[:200])
    padded = AMRegressor(random_state=0).fit(inputs, spoilt, 3 * weights)
    np.testing.assert_array_equal(padded.predict_interval(inputs), alone.predict_interval(inputs))
    assert padded.imputation_.label_issues()["index"][0] >= 200

    twice, heavy = np.tile(inputs, (2, 1)), np.repeat([1.0, 9.0], 240)
    model = AMRegressor(random_state=0).fit(twice, np.append(target, target + 10), heavy)
    assert np.mean(model.predict(inputs) - target) == pytest.approx(9, abs=0.3)


@quickly
def test_balanced_class_weights_find_more_of_a_rare_class():
    (inputs, target), (new, truth) = waves(500, noise=0.8), waves(2000, noise=0.8, seed=1)
    plain, balanced = (AMClassifier(weight, 0).fit(inputs, target > 1.5) for weight in (None, "balanced"))
    assert recall_score(truth > 1.5, balanced.predict(new)) > 0.3 + recall_score(truth > 1.5, plain.predict(new))
    assert balanced.predict_set(new, 0.5)[np.arange(2000), balanced.predict(new).astype(int)].all()


@quickly
def test_numbers_as_labels_of_classes_and_columns():
    inputs, labels = waves(40, 2)
    frame = pd.DataFrame(inputs)
    plain, weighed = (AMClassifier(weight, 0).fit(frame, labels.astype(str)) for weight in (None, {"1": 3}))
    odds = [np.divide(*model.predict_proba(frame).T) for model in (plain, weighed)]
    np.testing.assert_allclose(odds[0], 3 * odds[1])
    with pytest.raises(InputError, match="another order"):
        plain.predict(frame[[1, 0, 2, 3]])


@quickly
def test_near_copies_in_one_group_cannot_predict_each_other():
    rng = np.random.default_rng(0)
    groups = np.arange(240) % 40
    inputs, target = rng.normal(size=(40, 5))[groups] + rng.normal(size=(240, 5)) / 1000, rng.normal(size=40)[groups]

    def error(**options):
        return np.var(AMRegressor(0).fit(inputs, target, **options).imputation_.predictions - target) / np.var(target)

    assert error() < 0.3 < 0.7 < error(groups=groups)


@quickly
@pytest.mark.parametrize(("noise", "chosen"), [("times", "logarithm"), ("plus", "as it is")])
def test_a_skewed_target_goes_on_a_log_scale_where_that_helps(noise, chosen, monkeypatch):
    monkeypatch.setattr(estimators, "NetworkOptions", partial(estimators.NetworkOptions, epochs=100, multiples=(0.0,)))
    inputs, error = np.random.default_rng(0).uniform(-2, 2, (300, 4)), np.random.default_rng(1).normal(size=300)
    target = np.exp(inputs.sum(axis=1) + error / 10) if noise == "times" else inputs[:, 0].clip(0) ** 3 + error / 2
    model = AMRegressor(0).fit(inputs, target)
    assert model.choices_["target"]["chosen"] == chosen
    assert model.predict(inputs).mean() == pytest.approx(target.mean(), rel=0.1)


@quickly
@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")
def test_odd_data_works():
    inputs, target = waves(40)
    np.testing.assert_allclose(AMRegressor(0).fit(inputs, np.full(40, 0.1)).predict_interval(inputs), 0.1)
    assert np.ptp(AMRegressor(0).fit(np.ones((40, 2)), target).predict(inputs[:, :2])) == 0
    assert np.isfinite(AMRegressor(0).fit(inputs[:3], target[:3]).predict(inputs * 1e20)).all()
    lone = AMClassifier(None, 0).fit(inputs, np.append(target[:38] > 0, [2, 3]), np.arange(40) < 39)
    assert lone.score(inputs[:38], target[:38] > 0) > 0.8
    assert lone.predict_proba(inputs)[:, 3].max() < 1e-9
    with torch.inference_mode():
        assert (
            AMRegressor(0).fit([[row, "ab"[row % 2]] for row in range(40)], np.arange(40) % 2).predict([[3, "b"]]) > 0.8
        )


@quickly
@pytest.mark.parametrize("answer", [AMRegressor.predict_interval, AMClassifier.predict_proba])
def test_the_callers_autocast_changes_nothing(answer):
    inputs, target = waves(40)
    kind, target = (AMRegressor, target) if answer is AMRegressor.predict_interval else (AMClassifier, target > 0)
    with torch.autocast("cpu"):
        found = answer(kind(random_state=0).fit(inputs, target), inputs)
        assert torch.is_autocast_enabled("cpu")
    np.testing.assert_array_equal(found, answer(kind(random_state=0).fit(inputs, target), inputs))


@quickly
def test_the_callers_default_device_changes_nothing():
    inputs, target = waves(40)
    with torch.device("meta"):
        found = pickle.loads(pickle.dumps(AMRegressor(0, device="cpu").fit(inputs, target))).predict(inputs)
    np.testing.assert_array_equal(found, AMRegressor(0, device="cpu").fit(inputs, target).predict(inputs))


@quickly
def test_n_jobs_changes_nothing():
    inputs, target = waves(60)
    with parallel_config("threading"):
        serial, parallel = (AMRegressor(0, jobs).fit(inputs, target).predict(inputs) for jobs in (1, 2))
    np.testing.assert_array_equal(serial, parallel)


@pytest.mark.parametrize(
    ("model", "changes", "cause"),
    [
        (AMRegressor(device="abacus"), {}, "device='abacus'"),
        (AMRegressor(), {"sample_weight": -np.ones(40)}, "sample_weight is -1"),
        (AMRegressor(), {"groups": np.zeros(40)}, "fewer groups"),
        (AMRegressor(), {"X": np.full((40, 1), np.inf)}, "finite"),
        (AMRegressor(), {"X": pd.DataFrame({"name": [f"n{row}" for row in range(40)]})}, "no column to learn from"),
        (AMClassifier(), {"y": np.zeros(40)}, "1 class"),
        (AMClassifier(), {"y": ["a", "b"] * 19 + ["a", None]}, "no label in row 39"),
        (AMClassifier(), {"y": ["a", "b"] * 19 + ["a", np.nan]}, "no label in row 39"),
        (AMRegressor(), {"y": pd.to_timedelta([1] * 39 + [None], "D")}, "no value in row 39"),
        (AMRegressor(), {"y": np.arange(40) * 1e200}, "in row 1, too large"),
        (AMClassifier({0: -1}), {}, "class_weight"),
        (AMClassifier({"1": 2}), {}, "labels of y, which are 0, 1"),
        (AMClassifier("balance"), {}, "dict from labels"),
    ],
)
def test_bad_input_is_named(model, changes, cause):
    with pytest.raises(InputError, match=cause):
        model.fit(**dict(zip("Xy", waves(40, 2), strict=True)) | changes)
