"""A user's own folder of configs and code."""

import json
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch

from automodel import Predictor
from tests.commands import NO_TRIALS
from tests.data.samples import shop

CODE = """
import torch
from torch import nn
from torch.utils.data import TensorDataset

def network(input_shape, outputs, hidden):
    return nn.Sequential(nn.Linear(input_shape[0], hidden), nn.Tanh(), nn.Linear(hidden, outputs))

def embedding():
    return nn.Sequential(nn.Embedding(5, 2), nn.Flatten())

class Jittered(TensorDataset):
    def __getitem__(self, index):
        x, y = super().__getitem__(index)
        return x + 0.1 * torch.randn(3), y

def points(size, seed, kind="signs"):
    x = torch.randn(size, 3, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    y = {"numbers": 5 * x[:, 0] + 100, "negative": -torch.ones(size).long()}.get(kind, x[:, 0] > 0)
    if kind == "tokens":
        x = y.long()[:, None] + 2
    make = Jittered if kind == "jittered" else TensorDataset
    if kind in ("tags", "pairs", "counts", "masks"):
        pairs = x[:, :2] * torch.tensor([1, 1000])
        y = {"tags": (pairs > 0).float(), "pairs": pairs, "counts": pairs.long()}.get(kind, x[:, None] * x[..., None])
    return "neither" if kind == "wrong" else (make(x[50:], y[50:]), make(x[:50], y[:50]))
"""
FILES = {
    "own_parts.py": CODE,
    "data/points.yaml": "_target_: own_parts.points\nsize: 300\nkind: signs\nlabel_noise: 0.0",
    "model/tanh.yaml": "_target_: own_parts.network\nhidden: 8",
    "model/tokens.yaml": "_target_: own_parts.embedding",
    "experiment/mine.yaml": "# @package _global_\ndefaults:\n  - override /data: points\n  - override /model: tanh\n"
    "recipe:\n  epochs: 10\n  batch_size: 16\nimputation:\n  imputer:\n    epochs: 2",
}
MINE = ["--config-dir=conf", "experiment=mine", "output_dir=run", "trainer.accelerator=cpu", *NO_TRIALS]
pytestmark = pytest.mark.usefixtures("undrawn")


@pytest.fixture(autouse=True)
def _own_folder(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name, text in FILES.items():
        Path("conf", name).parent.mkdir(parents=True, exist_ok=True)
        Path("conf", name).write_text(text)
    yield
    for module in ("own_parts", "conf", "conf.own_parts"):
        sys.modules.pop(module, None)


@pytest.mark.parametrize(
    ("arguments", "score", "limit"),
    [
        ("data.label_noise=0.1", "test_error", 0.15),
        ("data.kind=jittered", "test_error", 0.15),
        ("data.kind=tokens model=tokens", "test_error", 0.01),
        ("data.kind=numbers", "test_rmse", 1.5),
        ("data.kind=numbers model=linear", "test_rmse", 0.1),
        ("data.kind=tags", "test_error", 0.1),
        ("data.kind=pairs", "test_relative_rmse", 0.3),
    ],
)
def test_an_experiment_a_model_and_a_data_set_of_ones_own(command, arguments, score, limit):
    command(*MINE, *arguments.split())
    assert json.loads(Path("run/metrics.json").read_text())[score] < limit
    assert pd.read_csv("run/label_issues.csv")["index"].nunique() == 250


def test_prediction_runs_only_the_code_that_the_user_names(command, predicted, capsys):
    shop().to_csv("shop.csv", index=False)
    table = ["experiment=table", "data.path=shop.csv", "data.target=price", "recipe.epochs=2", *NO_TRIALS]
    command("--config-dir=conf", *table, "model=tanh", "+imputation.model.hidden=3", "output_dir=run")
    with pytest.raises(SystemExit):
        predicted("input=shop.csv")
    assert "name it yourself: model=own_parts.network" in capsys.readouterr().err
    found = predicted("input=shop.csv", "model=conf.own_parts.network", "interval=mixture")
    width = torch.load("run/weights.pt", weights_only=True)["0.weight"].shape[1]
    predictor = Predictor("run", model_fn=lambda hidden=8: sys.modules["own_parts"].network([width], 1, hidden))
    pd.testing.assert_frame_equal(found, predictor.predict("shop.csv", interval="mixture"), check_dtype=False)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("data.kind=wrong", "Return two datasets"),
        ("data.kind=negative", "labels run from -1"),
        ("data.kind=counts", "Give labels as 0 and 1"),
        ("data.kind=masks", "AMCallback"),
        ("~model.hidden", "missing a required argument: 'hidden'"),
        ("model._target_=own_prts.network", "No module named 'own_prts'"),
        ("model.hiden=3", "Did you mean model.hidden?"),
    ],
)
def test_a_mistake_in_it_is_explained(command, capsys, arguments, message):
    with pytest.raises(SystemExit):
        command(*MINE, arguments)
    assert message in capsys.readouterr().err


def test_a_file_that_a_built_in_one_would_hide_is_refused(command, capsys):
    Path("conf/model/tanh.yaml").rename("conf/model/cnn.yaml")
    with pytest.raises(SystemExit):
        command("--config-dir=conf", "model=cnn")
    assert "cnn.yaml has the name of a built-in config" in capsys.readouterr().err
