"""A run of the linear model or a tree keeps the rows' weights and its intervals in its folder."""

import numpy as np
import pandas as pd
import pytest

from automodel import Predictor


@pytest.mark.parametrize("model", ["linear", "tree"])
def test_the_weights_reach_the_fit_and_the_intervals(command, model):
    rng = np.random.default_rng(0)
    side, counted = np.sign(rng.normal(size=400)), np.arange(400) % 2
    target = np.where(counted, 2, -20) * side + 0.1 * rng.normal(size=400)
    pd.DataFrame({"x": side * rng.uniform(0.99, 1.01, 400), "w": counted, "y": target}).to_csv("a.csv", index=False)
    command("experiment=table", "data.path=a.csv", "data.target=y", "data.weight=w", f"model={model}", "output_dir=run")
    found = Predictor("run").predict(pd.DataFrame({"x": [-1.0, 1.0]}))
    np.testing.assert_allclose(found[["lower", "prediction", "upper"]], [[-2.16, -2, -1.84], [1.84, 2, 2.16]], atol=0.1)
    assert len(pd.read_csv("run/label_issues.csv")) == 320
