import json
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.tree import DecisionTreeClassifier
from torch import nn
from torch._subclasses import FakeTensorMode

from automodel import InputError, Predictor
from automodel.fitting.tasks import make_task
from automodel.models.tree import tree_state
from automodel.serving.model import on_device
from tests.serving.conftest import RECORDS, STORED, store_run

NEEDS_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")


def opened(path):
    """An export's function and its metadata, by the means that a user has."""
    if path.endswith(".pt2"):
        module = torch.export.load(path, extra_files=(about := {"classes": "", "features": ""})).module()
        return lambda rows: module(rows).detach().numpy(), about
    session = pytest.importorskip("onnxruntime").InferenceSession(path)
    return lambda rows: session.run(None, {"input": rows.numpy()})[0], session.get_modelmeta().custom_metadata_map


def assert_exported(predictor, path, rows, **options):
    if path.endswith(".onnx"):
        pytest.importorskip("onnxscript")
    predictor.export(path, **options)
    function, about = opened(path)
    assert json.loads(about["classes"]) == predictor.classes
    for batch in (rows, rows[:1]):
        frame = predictor.predict(batch)
        expected = frame.filter(regex="^(probability|prediction)_(?!set)") if predictor.classes else frame["prediction"]
        np.testing.assert_allclose(function(batch), expected, atol=1e-4, rtol=1e-6)
    return about


def tree_run(rows):
    fitted = DecisionTreeClassifier(max_depth=3, random_state=0).fit(rows, rows.argmax(dim=1) % 2)
    state = {name: torch.tensor(array) for name, array in tree_state(fitted, 2).items()}
    return store_run(["Größe", "b"], target="automodel.models.tree.Tree", state=lambda: state)


@pytest.mark.parametrize("path", ["model.onnx", "model.pt2"])
def test_a_network_is_exported_in_the_targets_units(rows, path):
    about = assert_exported(Predictor(store_run(width=8)), path, rows)
    assert json.loads(about["features"]) == ["weight", "weight is missing", "region = east", "region = west"]


@pytest.mark.parametrize("path", ["model.onnx", "model.pt2"])
@pytest.mark.parametrize("name", ["multilabel", "multioutput"])
def test_several_targets_are_exported(rows, name, path):
    (task := make_task(name)).adapt(torch.tensor([[0.0, -1.0], [1.0, 1.0]]))
    run = store_run("ab", target="automodel.models.networks.linear", task=task, units=([0.0, 5e4], [1e-3, 1e3]))
    predictor = Predictor(run)
    assert_exported(predictor, path, rows)
    if name == "multioutput":
        np.testing.assert_allclose(predictor.predict(rows)[["prediction_a", "prediction_b"]].min(), [0, 5e4], rtol=0.1)


def test_a_tree_is_exported_with_its_classes(rows):
    assert_exported(Predictor(tree_run(rows)), "model.pt2", rows)


def ensemble_run(_=None):
    with zipfile.ZipFile(STORED / "v2.tables.zip") as archive:
        archive.extractall()
    return "grade"


def test_an_ensemble_is_exported():
    predictor = Predictor(ensemble_run())
    assert_exported(predictor, "model.onnx", predictor.encode("orders.csv"))


@pytest.mark.parametrize("make", [tree_run, lambda _: store_run()])
def test_a_model_on_apples_mps_uses_no_double_precision(rows, make, monkeypatch):
    model = Predictor(make(rows)).module()
    monkeypatch.setattr(model, "to", lambda _: model)  # Only a Mac can move it there.
    assert on_device(model, torch.device("mps"))[-1].model(rows).dtype == torch.float32
    with FakeTensorMode():
        assert model[-1].task.served(torch.empty(3, 2, device="mps")).dtype == torch.float32


@NEEDS_GPU
@pytest.mark.parametrize("make", [tree_run, ensemble_run, lambda _: store_run("ab"), lambda _: store_run()])
def test_a_gpu_predicts_and_exports_as_the_processor_does(rows, make):
    predictor = Predictor(run := make(rows), device="cuda")
    data = "orders.csv" if make is ensemble_run else RECORDS
    pd.testing.assert_frame_equal(predictor.predict(data), Predictor(run).predict(data), rtol=1e-3, atol=1e-4)
    rows = predictor.encode(data)
    assert predictor.module()(rows).is_cuda
    predictor.export("model.pt2")
    np.testing.assert_allclose(opened("model.pt2")[0](rows.cpu()), predictor.values([rows]), rtol=1e-3, atol=1e-4)


def own_predictor(model):
    return Predictor(store_run("ab", target="own.model", inputs={}, state=model.state_dict), model_fn=lambda: model)


def test_a_model_of_tokens_is_exported_from_an_example():
    predictor = own_predictor(nn.Sequential(nn.Embedding(9, 1), nn.Flatten(), nn.Linear(4, 2)))
    with pytest.raises(InputError, match="give an example"):
        predictor.export("model.pt2")
    tokens = torch.randint(9, (20, 4))
    assert_exported(predictor, "model.pt2", tokens, example=tokens[:1])


class Noisy(nn.Linear):
    def forward(self, inputs):
        return super().forward(inputs + torch.randn_like(inputs))


class Branching(nn.Linear):
    def forward(self, inputs):
        return super().forward(inputs if inputs.sum() > 0 else -inputs)


@pytest.mark.parametrize(("model", "message"), [(Noisy, "differs from predict"), (Branching, "must not branch")])
def test_a_model_that_cannot_be_exported_leaves_the_file_as_it_was(model, message):
    Path("model.pt2").write_text("earlier")
    with pytest.raises(InputError, match=message):
        own_predictor(model(4, 2)).export("model.pt2")
    assert Path("model.pt2").read_text() == "earlier"


def test_an_unknown_format_and_a_missing_extra_are_named(monkeypatch):
    predictor = Predictor(store_run())
    with pytest.raises(InputError, match=r"ends in \.onnx or \.pt2"):
        predictor.export("model.pt")
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(InputError, match=r'pip install "\.\[export\]"'):
        predictor.export("model.onnx")
