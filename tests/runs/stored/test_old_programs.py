"""A release's import paths, pickled estimators and unfinished runs work in every later one."""

import pickle
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import automodel
from automodel.compat.names import MOVED
from tests.runs.stored.archives import each_release
from tests.runs.stored.more_examples import RUNS, answers, final_weights

pytestmark = pytest.mark.usefixtures("undrawn")
expected = each_release(".more")


@pytest.mark.parametrize("used", ["", "used-"])
@pytest.mark.parametrize("name", ["linear", "paper", "means", "classifier", "regressor"])
def test_a_pickled_estimator_gives_the_same_answers(expected, name, used):
    found = answers(pickle.loads(Path(f"{used}{name}.pickle").read_bytes()))
    for question, answer in expected[f"{name}.pickle"].items():
        # Doubts that the pickle does not hold are worked out by today's model of wrong labels.
        if question != "doubts" or used + name == "used-classifier":
            np.testing.assert_allclose(found[question], answer, rtol=1e-5, atol=1e-7, err_msg=question)


@pytest.mark.filterwarnings("ignore:The dirpath has changed")
@pytest.mark.parametrize("name", RUNS)
def test_a_half_done_run_goes_on_from_its_checkpoint(expected, command, capsys, name):
    was_finished = Path(name, "metrics.json").exists()  # Version 2's ensemble has no epochs to be stopped in.
    command(*RUNS[name], "imputation.cache_dir=cache")
    assert ("already finished" if was_finished else "resuming") in capsys.readouterr().err
    found, unbroken = (np.concatenate([*map(np.ravel, one.values())]) for one in (final_weights(name), expected[name]))
    assert np.corrcoef(found.clip(-9, 9), unbroken.clip(-9, 9))[0, 1] > 0.9
    command(*RUNS[name], "imputation.cache_dir=cache")
    assert "already finished" in capsys.readouterr().err


@pytest.mark.parametrize("old", MOVED)
def test_an_old_module_name_gives_what_the_new_one_holds(old):
    before, now = import_module(f"automodel.{old}"), import_module(f"automodel.{MOVED[old]}")
    classes = {name: value for name, value in vars(now).items() if isinstance(value, type)}
    assert {name: getattr(before, name) for name in classes} == classes


def test_the_old_home_of_the_callback():
    from automodel.training.callback import AMCallback

    assert AMCallback is automodel.AMCallback
