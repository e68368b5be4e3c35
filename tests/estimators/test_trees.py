import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.tree import DecisionTreeClassifier

from automodel import AMDecisionTreeClassifier, AMDecisionTreeRegressor


@pytest.mark.parametrize("depth", [1, 3])
def test_the_classifier_finds_the_true_depth_under_noise(depth):
    rng = np.random.default_rng(0)
    features = rng.integers(2, size=(600, 12))
    labels = np.where(features[:, :depth].all(axis=1) ^ (rng.random(600) < 0.1), "yes", "no")
    model = AMDecisionTreeClassifier(60, random_state=0).fit(features, labels)
    assert model.max_depth_ == depth
    peer = DecisionTreeClassifier(max_depth=depth, random_state=model.estimator_.random_state).fit(features, labels)
    np.testing.assert_array_equal(model.predict(features), peer.predict(features))
    np.testing.assert_allclose(model.predict_proba(features), peer.predict_proba(features))


@pytest.mark.parametrize("depth", [1, 3])
def test_the_regressor_finds_the_true_depth_under_noise(depth):
    rng = np.random.default_rng(0)
    features = rng.integers(2, size=(600, 12))
    target = rng.normal(features[:, :depth].sum(axis=1), 0.5)
    assert AMDecisionTreeRegressor(60, random_state=0).fit(features, target).max_depth_ == depth


def test_a_class_with_one_row_works():
    model = AMDecisionTreeClassifier(9, random_state=0).fit(np.arange(9)[:, None], [0] * 4 + [1] * 4 + [7])
    assert model.imputation_.predictions.shape == (9, 3)
    assert list(model.predict([[0], [5]])) == [0, 1]


@pytest.mark.parametrize("kind", [AMDecisionTreeClassifier, AMDecisionTreeRegressor])
def test_a_missing_value_can_be_learnt_from(kind):
    features = np.random.default_rng(0).normal(size=(120, 3))
    missing = np.arange(120) % 3 == 0
    features[missing, 1] = np.nan
    model = kind(6, random_state=0).fit(features, missing)
    np.testing.assert_array_equal(model.predict(features), missing)
    np.testing.assert_allclose(model.imputation_.predictions.reshape(120, -1)[:, -1], missing, atol=0.5)


def test_label_issues_name_the_classes():
    labels = np.repeat(["cat", "dog"], 30)
    labels[5] = "dog"
    issues = (
        AMDecisionTreeClassifier(12, random_state=0)
        .fit(np.arange(60)[:, None] // 30, labels)
        .imputation_.label_issues()
    )
    assert issues.iloc[0][["index", "given", "suggested"]].tolist() == [5, "dog", "cat"]


@pytest.mark.parametrize(("dtype", "kind"), [(object, "b"), ("boolean", "b"), ("Int64", "i"), ("bool[pyarrow]", "b")])
def test_labels_keep_their_kind(dtype, kind):
    labels = np.arange(8) > 3
    model = AMDecisionTreeClassifier(3, random_state=0).fit(labels[:, None], pd.Series(labels).astype(dtype))
    assert model.predict(labels[:, None]).dtype.kind == kind


def test_a_sparse_array_with_long_indices_works():
    rows = np.arange(12, dtype=np.int64)
    matrix = sparse.csr_array((np.ones(12), (rows, rows % 2)))
    model = AMDecisionTreeClassifier(3, random_state=0).fit(matrix, rows % 2)
    np.testing.assert_array_equal(model.predict(matrix), rows % 2)
