"""A release's import paths, pickled estimators and unfinished runs work in every later one."""

import json
import pickle
import zipfile
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import automodel
from automodel.compat.names import MOVED
from tests.runs.stored.more_examples import RUNS, answers, final_weights


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*.more.zip")), ids=lambda path: path.stem)
def expected(request):
    with zipfile.ZipFile(request.param) as archive:
        archive.extractall()
    return json.loads(Path("expected.json").read_text())


@pytest.mark.parametrize("used", ["", "used-"])
@pytest.mark.parametrize("name", ["linear", "paper", "means", "classifier", "regressor"])
def test_a_pickled_estimator_gives_the_same_answers(expected, name, used):
    found = answers(pickle.loads(Path(f"{used}{name}.pickle").read_bytes()))
    for question, answer in expected[f"{name}.pickle"].items():
        np.testing.assert_allclose(found[question], answer, rtol=1e-5, atol=1e-7, err_msg=question)


@pytest.mark.filterwarnings("ignore:The dirpath has changed")
@pytest.mark.parametrize("name", RUNS)
def test_a_half_done_run_ends_as_it_would_have(expected, command, capsys, name):
    folds = set(Path("cache").iterdir())
    command(*RUNS[name], "imputation.cache_dir=cache")
    assert "resuming" in capsys.readouterr().err
    assert set(Path("cache").iterdir()) == folds
    for key, weights in final_weights(name).items():
        np.testing.assert_allclose(weights, expected[name][key], atol=1e-4)


@pytest.mark.parametrize("old", MOVED)
def test_an_old_module_name_gives_what_the_new_one_holds(old):
    before, now = import_module(f"automodel.{old}"), import_module(f"automodel.{MOVED[old]}")
    classes = {name: value for name, value in vars(now).items() if isinstance(value, type)}
    assert {name: getattr(before, name) for name in classes} == classes


def test_the_old_home_of_the_callback():
    from automodel.training.callback import AMCallback

    assert AMCallback is automodel.AMCallback
