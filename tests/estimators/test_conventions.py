import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import parametrize_with_checks

from automodel import AMDecisionTreeClassifier, AMDecisionTreeRegressor, AMLinearRegression, AMNormalMeans, InputError

SUPERVISED = [AMLinearRegression(), AMDecisionTreeClassifier(12), AMDecisionTreeRegressor(12)]
VARIANTS = [*SUPERVISED, AMLinearRegression(per="weight"), AMLinearRegression(recipe="paper")]
VARIANTS += [AMLinearRegression("l2", per="weight", recipe="paper")]
variants = pytest.mark.parametrize("estimator", VARIANTS, ids=repr)


def problem(estimator, rows=40, columns=6):
    features = np.random.default_rng(0).normal(size=(rows, columns))
    target = 3 * features[:, 0] + np.random.default_rng(1).normal(size=rows) / 4
    return clone(estimator).set_params(random_state=0), features, target > 0 if is_classifier(estimator) else target


RANDOM_FOLDS = "Copies of a row change the random folds, and count as more evidence than one heavy row."
EQUIVALENCE = {f"check_sample_weight_equivalence_on_{form}_data": RANDOM_FOLDS for form in ("dense", "sparse")}


@parametrize_with_checks(SUPERVISED, expected_failed_checks=lambda _: EQUIVALENCE)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_importing_and_fitting_need_no_torch():
    program = (
        "import sys; from automodel import AMLinearRegression, AMNormalMeans, AMDecisionTreeClassifier;"
        "AMNormalMeans().fit([0, 1, 2]); sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


@pytest.mark.parametrize("estimator", SUPERVISED, ids=repr)
def test_a_single_group_gets_advice_that_can_be_followed(estimator):
    model, features, target = problem(estimator)
    with pytest.raises(InputError, match="At least 2 groups") as caught:
        model.fit(features, target, ["same"] * len(target))
    assert "lower folds" not in str(caught.value)


def test_n_jobs_changes_nothing():
    for estimator in VARIANTS:
        model, features, target = problem(estimator, columns=60)
        serial, parallel = (clone(model).set_params(n_jobs=jobs).fit(features, target) for jobs in (1, 2))
        np.testing.assert_array_equal(serial.imputation_.predictions, parallel.imputation_.predictions)
        np.testing.assert_array_equal(serial.predict(features), parallel.predict(features))
    serial, parallel = (AMNormalMeans(random_state=0, n_jobs=jobs).fit(features[:, 0]) for jobs in (1, 2))
    np.testing.assert_array_equal(serial.atoms_, parallel.atoms_)


@variants
def test_frames_sparse_matrices_pipelines_and_pickles(estimator):
    model, features, target = problem(estimator)
    expected = clone(model).fit(features, target).predict(features)
    frame = pd.DataFrame(features, columns=list("abcdef"))
    restored = pickle.loads(pickle.dumps(model.fit(frame, pd.Series(target))))
    assert list(restored.feature_names_in_) == list("abcdef")
    np.testing.assert_allclose(restored.predict(frame), expected)
    matrix = sparse.csc_array(features)
    assert model.fit(matrix, target).score(matrix, target) > 0.7
    assert make_pipeline(StandardScaler(), model).fit(features, target).score(features, target) > 0.7
    assert len(model.imputation_.qq_plot().axes[0].lines) == 2


@variants
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("oddity", ["constant", "duplicate", "one column", "ties", "outlier", "flat target", "flat"])
def test_odd_data_works(estimator, oddity):
    model, features, target = problem(estimator)
    features = {
        "constant": np.c_[features, np.full(40, 0.1)],
        "duplicate": np.c_[features, features, -features],
        "one column": features[:, :1],
        "ties": np.round(features),
        "outlier": np.where(np.arange(240).reshape(40, 6) == 5, 1e9, features),
        "flat": np.ones((40, 2)),
    }.get(oddity, features)
    if oddity == "flat target":
        target = np.full_like(target, 0.1)
        np.testing.assert_allclose(model.fit(features, target).predict(features), target)
    else:
        assert model.fit(features, target).score(features, target) > (-0.01 if oddity == "flat" else 0.4)


@variants
def test_bad_data_is_named(estimator):
    model, features, target = problem(estimator)
    for rows, labels, cause in [
        *([] if get_tags(model).input_tags.allow_nan else [(features * np.nan, target, "NaN")]),
        (features * np.inf, target, "infinity"),
        (features, target * np.nan, "NaN"),
        (features, target[1:], "inconsistent numbers"),
        (features[:2], target[:2], "Too few rows"),
    ]:
        with pytest.raises(ValueError, match=cause):
            model.fit(rows, labels)


@pytest.mark.parametrize("estimator", SUPERVISED, ids=repr)
def test_copies_of_a_row_in_one_group_cannot_predict_each_other(estimator):
    model, features, _ = problem(estimator, rows=30, columns=50)
    noise = np.random.default_rng(2).normal(size=30)
    features, target = np.tile(features, (4, 1)), np.tile(noise > 0 if is_classifier(model) else noise, 4)

    def error(**options):
        predictions = model.fit(features, target, **options).imputation_.predictions
        return np.mean((predictions.reshape(120, -1)[:, -1] - target) ** 2) / np.var(target)

    assert error(groups=np.arange(120)) < 0.3 < 0.7 < error(groups=np.arange(120) % 30)
    assert error() > 0.7


@variants
def test_rows_of_no_weight_are_predicted_but_not_learnt_from(estimator):
    model, features, target = problem(estimator)
    counted = np.arange(40) % 4 > 0
    without = clone(model).fit(features[counted], target[counted])
    model.fit(features, np.where(counted, target, target[::-1]), sample_weight=7 * counted)
    np.testing.assert_allclose(model.predict(features), without.predict(features))
    np.testing.assert_allclose(model.imputation_.predictions[counted], without.imputation_.predictions)
    assert sorted(model.imputation_.label_issues()["index"]) == list(range(40))


@variants
def test_routed_weights_reach_the_fit_and_the_imputers(estimator):
    model, features, target = problem(estimator, rows=200, columns=2)
    heavy = np.arange(200) % 2 == 0
    mixed = np.where(heavy, target, ~target if is_classifier(model) else -target)
    features = features.round(1) if isinstance(model, AMLinearRegression) else np.sign(features)
    with config_context(enable_metadata_routing=True):
        scaler = StandardScaler().set_fit_request(sample_weight=False)
        pipeline = make_pipeline(scaler, model.set_fit_request(sample_weight=True))
        pipeline.fit(features, mixed, sample_weight=np.where(heavy, 100, 1))
    for predictions in (pipeline.predict(features), model.imputation_.predictions.reshape(200, -1)[:, -1]):
        assert np.mean((predictions.astype(float) - target) ** 2) < 0.5 * np.var(target)


@pytest.mark.parametrize("estimator", SUPERVISED, ids=repr)
def test_misplaced_or_bad_weights_are_named(estimator):
    model, features, target = problem(estimator)
    with pytest.warns(UserWarning, match="sample_weight"):
        model.fit(features, target, np.linspace(0.1, 2, 40))
    for weights, cause in [
        (np.ones(39), "shape"),
        (-np.ones(40), "row 0"),
        (np.zeros(40), "zero"),
        (["a"] * 40, "numbers"),
    ]:
        with pytest.raises(ValueError, match=cause):
            model.fit(features, target, sample_weight=weights)


@pytest.mark.parametrize("estimator", SUPERVISED, ids=repr)
def test_a_gap_in_the_target_is_named_in_every_form(estimator):
    model, features, _ = problem(estimator, rows=4)
    for target in (
        [1, 0, None, 1],
        ["1", "0", np.nan, "1"],
        pd.Series(["1", "0", None, "1"], dtype="string"),
        pd.to_timedelta([1, 0, None, 1], "D"),
    ):
        with pytest.raises(InputError, match="in row 2"):
            model.fit(features, target)
    with pytest.raises(InputError, match="astype" if is_classifier(model) else "use a classifier"):
        model.fit(features, np.array(["a", 1, "a", 1], dtype=object))


@pytest.mark.parametrize("estimator", SUPERVISED, ids=repr)
def test_numbered_columns_in_another_order_are_refused(estimator):
    model, features, target = problem(estimator)
    frame = pd.DataFrame(features, columns=range(2020, 2026))
    np.testing.assert_allclose(model.fit(frame, target).predict(frame), model.predict(features))
    with pytest.raises(InputError, match="another order"):
        model.predict(frame.iloc[:, ::-1])


@pytest.mark.parametrize("shape", [(80, 40), (40, 1300)])
def test_a_seeded_fit_draws_nothing_from_numpys_generator(shape):
    model, features, target = problem(AMLinearRegression("l1"), *shape)
    before = pickle.dumps(np.random.get_state())
    model.fit(features, target)
    assert pickle.dumps(np.random.get_state()) == before
