"""The estimators for tables say what the command says of the same data."""

import pickle

import numpy as np
import pandas as pd
import pytest

from automodel import AMClassifier, AMRegressor


def test_a_fit_and_its_predictions_warn_and_change_nothing():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"weight": rng.uniform(1, 40, 60), "id": range(60), "town": ["a", "b"] * 30})
    prices = np.where(frame.index == 7, 9_999_999, 3 * frame.weight + rng.normal(0, 9, 60))
    with pytest.warns(UserWarning, match="'id'|9999999") as caught:
        model = AMRegressor(random_state=0).fit(frame, prices)
    said = " ".join(str(warning.message) for warning in caught)
    assert "9999999 in 'y' (row 7)" in said
    assert "as identifiers: 'id'" in said
    assert "data." not in said
    before = pickle.dumps(model)
    with pytest.warns(UserWarning, match="'weight' of X is far outside"):
        model.predict_interval(frame.assign(weight=1000 * frame.weight))
    with pytest.warns(UserWarning, match="unseen in training.*'c'"):
        model.predict(frame.assign(town="c"))
    assert pickle.dumps(model) == before


def test_a_list_of_strings_is_one_column_of_text():
    texts = [f"{number}号{'很好看' if number % 2 else '太慢了'}" for number in range(60)]
    model = pickle.loads(pickle.dumps(AMClassifier(random_state=0).fit(texts, np.arange(60) % 2)))
    assert model.column_kinds_ == {"text": "text"}
    assert model.predict(pd.Series(["电影很好看", "快递太慢了"])).tolist() == [1, 0]
