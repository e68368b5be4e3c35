"""The rows' weights reach every kind of model, and its intervals."""

import numpy as np
import pandas as pd
import pytest

from automodel import Predictor
from tests.commands import NO_TRIALS

NETWORK = ["model=mlp", "model.width=16", "recipe.epochs=12", "recipe.batch_size=32", "recipe.momentum=0.8"]


def predictions(command, *model):
    rng = np.random.default_rng(0)
    side, counted = np.sign(rng.normal(size=400)), np.arange(400) % 2
    target = np.where(counted, 2, -20) * side + 0.1 * rng.normal(size=400)
    pd.DataFrame({"x": side * rng.uniform(0.99, 1.01, 400), "w": counted, "y": target}).to_csv("a.csv", index=False)
    command("experiment=table", "data.path=a.csv", "data.target=y", "data.weight=w", *model, "output_dir=run")
    return Predictor("run").predict(pd.DataFrame({"x": [-1.0, 1.0]}))


@pytest.mark.parametrize("model", [["model=linear"], ["model=tree"], [*NETWORK, "imputation.rounds=1", *NO_TRIALS]])
def test_the_weights_reach_the_fit_and_the_intervals(command, undrawn, capsys, model):
    found = predictions(command, *model)
    np.testing.assert_allclose(found[["lower", "prediction", "upper"]], [[-2.16, -2, -1.84], [1.84, 2, 2.16]], atol=0.1)
    assert len(pd.read_csv("run/label_issues.csv")) == 320
    assert "is not used" not in capsys.readouterr().err


def test_the_weights_reach_a_baseline(command, undrawn):
    np.testing.assert_allclose(predictions(command, *NETWORK, "method=plain")["prediction"], [-2, 2], atol=0.1)
