"""The ensemble as the default of `experiment=table`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from automodel import AMRegressor, InputError, Predictor
from automodel.cli.config import given_keys
from automodel.cli.unused import unused_options
from automodel.estimators.tabular.networks import NetworkOptions
from automodel.runs.build import load_data
from automodel.runs.table_run import TableRun
from scripts.commands import compose_job
from tests.estimators.tabular.conftest import quick  # noqa: F401
from tests.estimators.tabular.problems import waves

TABLE = ["experiment=table", "data.path=waves.csv", "data.target=y"]
pytestmark = pytest.mark.usefixtures("quick", "undrawn")


def write_table(rows=200, outputs=1, **columns):
    inputs, target = waves(rows, outputs)
    frame = pd.DataFrame(inputs.round(3).astype(float)).add_prefix("x").assign(**{"y": target} | columns)
    frame.to_csv("waves.csv", index=False)
    return frame


def settled(*overrides):
    return compose_job([*TABLE, *overrides]).config


def test_the_command_and_the_estimator_are_one_model_and_the_folder_holds_it(command):
    frame = write_table(w=np.arange(200) % 3)
    inputs = frame.filter(like="x")
    model = AMRegressor(0).fit(inputs, frame["y"], frame["w"])
    seed = np.random.RandomState(0).randint(2**31)
    short = ["model.width=8", "recipe.epochs=2", "imputation.folds=2", f"seed={seed}"]
    frame[:50].assign(x0=0.0).to_csv("test.csv", index=False)
    command(*TABLE, *short, "data.weight=w", "data.test_path=test.csv", "output_dir=run")
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert metrics["model_weights"] == pytest.approx(model.model_weights_, abs=0.1)
    assert np.std(Predictor("run").predict(inputs)["prediction"] - model.predict(inputs)) < 0.1 * frame["y"].std()
    assert metrics["choices"]["penalty"]["chosen"] in metrics["choices"]["penalty"]["held_out_loss"]
    mixture = Predictor("run").predict(inputs, interval="mixture")
    assert frame["y"].between(mixture["lower"], mixture["upper"]).mean() > 0.85

    state = torch.load("run/weights.pt", weights_only=True)
    del state["scaler.spread"]
    torch.save(state, "run/weights.pt")
    with pytest.raises(InputError, match="damaged"):
        Predictor("run").predict(inputs)


def test_the_ensemble_follows_the_keys_that_it_can_and_names_those_without_effect():
    write_table(40)
    keys = "model.width=5 +model.dropout=0.2 recipe.epochs=3 recipe.lr=0.1 recipe.batch_size=64 method.penalty=l2"
    keys += " imputation.rounds=1 trainer.accelerator=cpu"
    unused = [
        "imputation.imputer.epochs=2",
        "imputation.cache_dir=c",
        "trainer.precision=16-mixed",
        "method.per=weight",
    ]
    config = settled(*keys.split(), *unused)
    splits, cpu = load_data(config), torch.device("cpu")
    expected = NetworkOptions(width=5, epochs=3, batch_size=64, lr=0.1, dropout=0.2, penalty="l2", device=cpu)
    assert vars(TableRun(config, splits).options) == vars(expected) | {"multiples": list(expected.multiples)}
    warnings = unused_options(given_keys([*keys.split(), *unused]), config, splits)
    assert [warning.split()[1] for warning in warnings] == given_keys(unused)
    assert settled("model.lr=0.3", "recipe.lr=0.1").model["lr"] == 0.3


@pytest.mark.parametrize("override", ["method=plain", "recipe=paper", "method.per=model", "trainer.max_steps=9"])
def test_a_setting_that_only_a_single_network_can_follow_gets_the_mlp_and_says_so(override, caplog):
    caplog.set_level("INFO", "automodel")
    assert settled(override, "+model.dropout=0.05") == settled("model=mlp", override, "+model.dropout=0.05")
    assert caplog.messages[0].endswith(f"does not take {override}.")


def test_a_function_in_the_ensembles_place_gets_none_of_its_keys():
    assert settled("model._target_=my.network").model == {"_target_": "my.network", "width": 128}
