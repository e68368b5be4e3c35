import json
import pickle
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from torch import nn

from automodel import InputError, Predictor
from automodel.fitting.tasks import make_task
from automodel.serving.inputs import READERS, Reader
from tests.serving.conftest import RECORDS, STORED, store_run


@pytest.mark.parametrize(("classes", "interval"), [("abc", "conformal"), ((), "mixture")])
def test_threads_get_one_threads_answers(rows, classes, interval):
    predictor, batches = Predictor(store_run(classes)), rows.split(20)
    alone = [predictor.predict(batch, interval=interval) for batch in batches]
    with ThreadPoolExecutor(8) as pool:
        together = list(pool.map(lambda batch: predictor.predict(batch, interval=interval), batches))
    pd.testing.assert_frame_equal(pd.concat(together), pd.concat(alone), check_exact=True)


def test_nothing_that_a_user_holds_can_change_a_predictor(rows):
    model = nn.Linear(4, 2)
    weight = model.weight.clone()
    run = store_run("ab", target="own.model", state=lambda: nn.Linear(4, 2).state_dict())
    predictor = Predictor(run, model_fn=lambda: model)
    before = predictor.predict(rows)
    assert torch.equal(model.weight, weight)
    for parameter in (*predictor.module().parameters(), *model.parameters()):
        nn.init.zeros_(parameter)
    pd.testing.assert_frame_equal(predictor.predict(rows), before)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(predictor)).predict(rows), before)


def test_records_are_predicted_as_their_table_is():
    predictor = Predictor(store_run("ab"))
    expected = predictor.predict(pd.DataFrame(RECORDS))
    assert expected["id"].tolist() == ["a", "b"]
    pd.testing.assert_frame_equal(predictor.predict(RECORDS), expected)
    pd.testing.assert_frame_equal(predictor.predict(RECORDS[0]), expected[:1], rtol=1e-5)
    np.testing.assert_allclose(predictor.encode(RECORDS), [[-1.65, 0, 1, 0], [0, 1, 0, 1]], rtol=1e-6)


def test_images_in_memory_are_predicted_as_their_files_are():
    inputs = {"kind": "images", "shape": [3, 4, 4], "mean": 115.0, "std": 57.0}
    predictor, image = Predictor(store_run("ab", shape=(3, 4, 4), inputs=inputs)), Image.linear_gradient("L")
    image.save("one.png")
    pd.testing.assert_frame_equal(predictor.predict(image), predictor.predict("one.png").drop(columns="path"))
    assert predictor.encode([image, image]).shape == (2, 3, 4, 4)
    with pytest.raises(InputError, match="trained on images"):
        predictor.predict(RECORDS)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.zeros((2, 4)), "type ndarray. Give .* a DataFrame"),
        ([["east", 3.5]], "list that holds a list"),
        (None, "type NoneType"),
        ([], "no rows"),
        ({"region": ["east"], "weight": [3.5]}, "'region' has several values"),
        ({"region": "east"}, "no column 'weight'"),
        (torch.zeros(0, 4), "no rows"),
        (torch.zeros(2, 5), r"shape \(4,\), and these have \(5,\)"),
        ("region,weight\neast,3.5\n" * 100, "no file or folder"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_other_data_is_refused_clearly(data, message):
    with pytest.raises(InputError, match=message):
        Predictor(store_run()).predict(data)


def test_a_target_that_was_never_negative_is_not_predicted_so(rows):
    (task := make_task("regression")).adapt(torch.tensor([0.0, 3.0]))
    predictor = Predictor(store_run(target="automodel.models.networks.linear", task=task))
    assert predictor.predict(100 * rows)["prediction"].min() == predictor.module()(100 * rows).min() == 0


def test_a_default_device_does_not_reach_a_predictor():
    expected = Predictor(run := store_run("ab")).predict(RECORDS)
    with torch.device("meta"):
        predictor = Predictor(run)
        found, module, inputs = predictor.predict(RECORDS), predictor.module(), predictor.encode(RECORDS)
    pd.testing.assert_frame_equal(found, expected)
    np.testing.assert_allclose(module(inputs).detach()[:, 0], expected["probability_a"], rtol=1e-5)


def test_the_model_and_its_input_are_on_the_device():
    predictor = Predictor(run := store_run(), device="meta")
    assert predictor.module()(predictor.encode(RECORDS)).is_meta
    for device in ("cuda:99", "graphics"):
        with pytest.raises(InputError, match=f"device='{device}' cannot be used"):
            Predictor(run, device=device)


def test_a_module_in_front_runs_once_for_all_the_models_and_is_a_part_of_the_module(rows, monkeypatch):
    calls = []

    class Pooled(Reader):
        def __init__(self, inputs):
            super().__init__(inputs)
            self.front, self.shape = nn.AdaptiveAvgPool1d(4), [8]
            self.front.register_forward_hook(lambda *_: calls.append(1))

    monkeypatch.setitem(READERS, "pooled", Pooled)
    predictor, wide = Predictor(store_run("ab", inputs={"kind": "pooled"})), rows.reshape(-1, 8)[:9]
    found = predictor.predict(wide)["probability_a"]
    assert len(calls) == 1
    np.testing.assert_allclose(predictor.module()(wide).detach()[:, 0], found, rtol=1e-5)


def edits(value, replace):
    """Each copy of a JSON value in which one part is replaced, or one field is left out."""
    yield replace(value)
    if isinstance(value, dict):
        for key, inner in value.items():
            yield {name: item for name, item in value.items() if name != key}
            yield from (value | {key: edit} for edit in edits(inner, replace))
    elif isinstance(value, list) and value:
        yield from ([edit, *value[1:]] for edit in edits(value[0], replace))


@pytest.mark.parametrize("replace", [lambda _: [[]], lambda value: value * 2 + 1 if type(value) is float else "x"])
def test_any_edit_of_the_description_is_refused_by_the_files_name(replace):
    path = store_run("ab") / "predictor.json"
    about = json.loads(path.read_text())
    for edit in edits(about, replace):
        path.write_text(json.dumps(edit))
        if edit != about:
            with pytest.raises(InputError, match=r"predictor\.json"):
                Predictor("run")
    path.write_text(json.dumps(about, sort_keys=True, indent=4))
    assert Predictor("run").classes == ["a", "b"]


@pytest.mark.parametrize(("archive", "run"), [("v1", "numbers"), ("v1", "images"), ("v2.tables", "single")])
def test_a_damaged_description_of_an_earlier_release_is_refused_by_the_files_name(archive, run):
    with zipfile.ZipFile(STORED / f"{archive}.zip") as opened:
        opened.extractall()
    path, data = Path(run, "predictor.json"), {"numbers": "shop.csv", "images": "photos", "single": "orders.csv"}[run]
    about, expected = json.loads(path.read_text()), Predictor(run).predict(data)["prediction"]
    for edit in edits(about, lambda _: [[]]):
        path.write_text(json.dumps(edit))
        try:
            predictor = Predictor(run)
        except InputError as error:
            assert "predictor.json" in str(error), edit  # noqa: PT017
        else:  # A field that those versions could leave out.
            assert len(predictor.predict(data)) == len(expected), edit
