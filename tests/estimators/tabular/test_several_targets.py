"""Several labels or numbers for a row, through the estimators."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import expit
from sklearn.metrics import log_loss, r2_score, recall_score

from automodel import AMClassifier, AMRegressor, InputError
from tests.estimators.tabular.problems import several_labels, several_numbers, waves

pytestmark = pytest.mark.usefixtures("quick")


def test_labels_get_probabilities_near_the_true_ones_and_sets_that_hold_each():
    (inputs, labels, _), (new, truth, logits) = several_labels(600), several_labels(2000, seed=1)
    model = AMClassifier(random_state=0).fit(inputs, pd.DataFrame(labels == 1, columns=["red", "old", "rare"]))
    probabilities, sets = model.predict_proba(new), model.predict_set(new, 0.9)
    assert model.classes_.tolist() == ["red", "old", "rare"]
    assert log_loss(truth.ravel(), probabilities.ravel()) < 1.15 * log_loss(truth.ravel(), expit(logits).ravel())
    np.testing.assert_array_equal(model.predict(new), probabilities > 0.5, strict=True)
    assert all(0.85 < held < 0.99 for held in recall_score(truth, sets, average=None))
    assert sets.mean() < 0.65
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict_set(new), sets)


def test_a_missing_tag_is_named():
    inputs, _, logits = several_labels(400)
    labels, row = pd.DataFrame(logits > 0, columns=["red", "old", "rare"]), logits[:, 1].argmax()
    labels.loc[row, "old"] = False
    issues = AMClassifier(random_state=0).fit(inputs, labels).imputation_.label_issues()
    assert issues.loc[0, ["index", "target", "given", "suggested"]].tolist() == [row, "old", 0, 1]


def test_a_labels_weight_multiplies_its_odds():
    inputs, labels, _ = several_labels(80)
    fits = [AMClassifier(weight, 0).fit(inputs, sparse.csr_matrix(labels)) for weight in (None, {2: 5}, "balanced")]
    plain, weighed, balanced = (1 / (1 / model.predict_proba(inputs) - 1) for model in fits)
    np.testing.assert_allclose(weighed, plain * [1, 1, 5])
    np.testing.assert_allclose(balanced, plain * (1 / labels.mean(axis=0) - 1))
    assert fits[2].predict_set(inputs, 0.5)[fits[2].predict(inputs) == 1].all()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_labels_that_never_vary_or_occur_once_do_not_stop_the_fit():
    inputs, labels, _ = several_labels(100)
    frame = pd.DataFrame({"red": labels[:, 0], "never": 0, "always": 1, "once": np.arange(100) == 7})
    with pytest.warns(UserWarning, match="never"):
        model = AMClassifier("balanced", 0).fit(inputs, frame)
    probabilities = model.predict_proba(inputs)
    assert probabilities[:, 1].max() < 0.05 < 0.95 < probabilities[:, 2].min()
    assert np.mean(model.predict(inputs)[:, 0] == labels[:, 0]) > 0.7
    assert len(model.imputation_.label_issues()) == 400


def test_each_number_is_learnt_in_its_own_units_and_gets_its_own_interval():
    (inputs, numbers), (new, truth) = several_numbers(400), several_numbers(2000, seed=1)
    units = 2.0 ** np.array([40, -20, 0])
    plain, wild = (AMRegressor(0).fit(inputs, pd.DataFrame(numbers * one, columns=[*"abc"])) for one in (1, units))
    np.testing.assert_allclose(wild.predict(new), plain.predict(new) * units)
    assert r2_score(truth, plain.predict(new), multioutput="raw_values").min() > 0.6
    lower, upper = np.moveaxis(pickle.loads(pickle.dumps(wild)).predict_interval(new, 0.8), 2, 0) / units
    np.testing.assert_allclose(np.mean((lower <= truth) & (truth <= upper), axis=0), 0.83, atol=0.09)
    assert plain.predict(new)[:, 2].min() >= 0 > plain.predict(new)[:, 0].min()
    assert set(wild.imputation_.label_issues()["target"]) == {*"abc"}
    assert set(wild.choices_["target"]["held_out_loss"]) == {"as it is", "logarithm"}


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_rows_without_weight_change_nothing_and_a_number_may_be_constant():
    inputs, numbers = several_numbers(80)
    numbers[:, 1], numbers[60:] = 0.1, 1e6
    padded = AMRegressor(0).fit(inputs, numbers, np.arange(80) < 60).predict_interval(inputs)
    np.testing.assert_array_equal(padded, AMRegressor(0).fit(inputs[:60], numbers[:60]).predict_interval(inputs))
    np.testing.assert_allclose(padded[:, 1], 0.1)


def test_one_column_is_one_target_also_after_several():
    inputs, labels, _ = several_labels(40)
    for model in (AMClassifier(None, 0).fit(inputs, labels), AMRegressor(0).fit(inputs, labels)):
        with pytest.warns(UserWarning, match="column-vector"):
            found = model.fit(inputs, labels[:, :1]).predict(inputs)
        np.testing.assert_array_equal(found, type(model)(random_state=0).fit(inputs, labels[:, 0]).predict(inputs))


@pytest.mark.parametrize("order", [None, np.arange(150)], ids=["", "in time"])
@pytest.mark.parametrize("beside", [False, True], ids=["alone", "beside a number"])
@pytest.mark.parametrize("kind", [AMClassifier, AMRegressor])
def test_texts_predict_several_targets(kind, beside, order):
    has = np.random.default_rng(0).integers(2, size=(150, 2))
    texts = [
        f"a {['dull', 'red'][red]} and {['new', 'old'][old]} thing, no. {row}" for row, (red, old) in enumerate(has)
    ]
    inputs = pd.DataFrame({"note": texts, "size": waves(150)[1]}) if beside else texts
    encoder = (
        (lambda batch: np.array([[text.count("o"), text.count("r")] for text in batch], float)) if beside else None
    )
    units = [1, 1] if kind is AMClassifier else [1e6, 1e-3]
    model = kind(random_state=0, encoder=encoder).fit(inputs, has * units, order=order)
    np.testing.assert_allclose(model.predict(inputs) / units, has, atol=0.3)
    np.testing.assert_allclose(model.imputation_.predictions[100:] / units, has[100:], atol=0.3)
    assert np.isnan(model.imputation_.predictions[0]).all() == (order is not None)


@pytest.mark.parametrize(
    ("kind", "cell", "cause"),
    [
        (AMClassifier, 2, "Column 'b' of y is 2 in row 7"),
        (AMClassifier, "yes", "Column 'b' of y is 'yes' in row 7"),
        (AMClassifier, None, "Column 'b' of y has no value in row 7"),
        (AMRegressor, np.nan, "Column 'b' of y has no value in row 7"),
        (AMRegressor, np.inf, "Column 'b' of y is inf in row 7"),
        (AMRegressor, "many", "Column 'b' of y must hold numbers.*'many'"),
    ],
)
def test_a_bad_cell_is_named(kind, cell, cause):
    targets = pd.DataFrame({"a": np.arange(20) % 2, "b": [1] * 7 + [cell] + [0] * 12})
    with pytest.raises(InputError, match=cause):
        kind().fit(waves(20)[0], targets)


def test_lists_of_tags_are_refused_with_the_remedy():
    with pytest.raises(InputError, match="MultiLabelBinarizer"):
        AMClassifier().fit(waves(20)[0], [["red"], ["red", "old"]] * 10)
