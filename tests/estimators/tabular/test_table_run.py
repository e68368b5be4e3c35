"""The ensemble as the default of `experiment=table`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from automodel import AMRegressor, InputError, Predictor
from automodel.estimators.tabular.networks import NetworkOptions
from automodel.runs import table_run
from automodel.runs.build import load_data
from automodel.runs.table_run import TableRun, settle_model, uses_ensemble
from automodel.runs.unused import unused_options
from scripts.commands import compose_job
from tests.estimators.tabular.problems import waves

TABLE = ["experiment=table", "data.path=waves.csv", "data.target=y"]
pytestmark = pytest.mark.usefixtures("quick")


def write_table(rows=200, outputs=1, **columns):
    inputs, target = waves(rows, outputs)
    frame = pd.DataFrame(inputs.round(3).astype(float)).add_prefix("x").assign(**{"y": target} | columns)
    frame.to_csv("waves.csv", index=False)
    return frame


def settled(*overrides):
    job = compose_job([*TABLE, *overrides])
    job.given = [override.lstrip("+").partition("=")[0] for override in overrides]
    splits = load_data(job.config)
    return *settle_model(job, splits), splits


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
    assert set(metrics["choices"]["penalty"]["held_out_loss"]) == {"none", "0.3 × λ"}
    mixture = Predictor("run").predict(inputs, interval="mixture")
    assert frame["y"].between(mixture["lower"], mixture["upper"]).mean() > 0.85

    state = torch.load("run/weights.pt", weights_only=True)
    del state["scaler.spread"]
    torch.save(state, "run/weights.pt")
    with pytest.raises(InputError, match="damaged"):
        Predictor("run").predict(inputs)


def test_a_stored_ensemble_of_every_kind_predicts_as_the_fitted_one(monkeypatch):
    monkeypatch.setattr("automodel.estimators.tabular.stacking.stack_weights", lambda each, *_: np.ones(len(each)) / 7)
    inputs, labels = waves(100, 3)
    fitted = table_run.fit_ensemble(inputs, labels, 3, NetworkOptions(width=4, epochs=1), seed=0, folds=2).model
    loaded = type(fitted)()
    loaded.load_state_dict(fitted.state_dict())
    assert len(loaded.models) == 7
    assert torch.equal(loaded(torch.from_numpy(inputs)), fitted(torch.from_numpy(inputs)))


def test_the_ensemble_follows_the_keys_that_it_can_and_names_those_without_effect():
    write_table(40)
    keys = "model.width=5 +model.dropout=0.2 recipe.epochs=3 recipe.lr=0.1 recipe.batch_size=64 method.penalty=l2"
    keys += " imputation.rounds=1 trainer.accelerator=cpu imputation.imputer.epochs=2 imputation.cache_dir=cache"
    job, note, splits = settled(*keys.split())
    assert note is None
    assert TableRun(job, splits).options == NetworkOptions(5, 3, 64, 0.1, 0.2, "l2", device=torch.device("cpu"))
    named = [warning.split()[1] for warning in unused_options(job, splits)]
    assert named == ["imputation.imputer.epochs", "imputation.cache_dir"]
    job, _, splits = settled("trainer.accelerator=cpu")
    assert uses_ensemble(job.config)
    assert TableRun(job, splits).options == NetworkOptions(device=torch.device("cpu"))


@pytest.mark.parametrize(
    "override",
    ["method=plain", "recipe=paper", "method.per=weight", "imputation.rounds=3", "+trainer.gradient_clip_val=1"],
)
def test_a_setting_for_a_single_network_gets_the_mlp_and_says_so(override):
    write_table(40)
    job, note, _ = settled(override)
    assert job.config == compose_job([*TABLE, "model=mlp", override]).config
    assert note.endswith(f"does not take {override.lstrip('+')}.")
