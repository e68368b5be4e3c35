import numpy as np
import pytest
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
