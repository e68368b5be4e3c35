"""Several targets, rows in time and the heads, as a release stored them."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from torch import nn

from automodel import AMModule, Predictor
from tests.runs.stored.archives import each_release
from tests.runs.stored.target_examples import ESTIMATORS, RUNS, TASKS, answers, arguments, cached_data, outputs, table

pytestmark = pytest.mark.usefixtures("undrawn")
expected = each_release(".targets")


def assert_predicts(name, expected):
    found = Predictor(name).predict("soil.csv")
    pd.testing.assert_frame_equal(found, pd.DataFrame(expected[name]), check_dtype=False, rtol=1e-4)


@pytest.mark.parametrize("name", RUNS)
def test_a_finished_run_is_recognised_and_predicts_as_it_did(expected, command, capsys, name):
    command(*arguments(name))
    assert "already finished" in capsys.readouterr().err
    assert_predicts(name, expected)


def test_it_still_warns_of_rows_that_are_unlike_its_own(expected):
    with pytest.warns(UserWarning, match="unlike the training rows"):
        Predictor("heads numbers").predict(table().assign(rain=2.0))


@pytest.mark.filterwarnings("ignore:The dirpath has changed")
def test_an_unfinished_run_needs_only_its_cache_and_its_checkpoint(expected, command, fits):
    name = "network numbers in time"
    for file in ("metrics.json", "weights.pt", "imputers.pt", "predictor.json"):
        Path(name, file).unlink()
    command(*arguments(name))
    assert not fits
    assert_predicts(name, expected)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_pickled_estimator_gives_the_same_answers(expected, name):
    found = answers(pickle.loads(Path(f"{name}.pickle").read_bytes()), name)
    for question, answer in expected[f"{name}.pickle"].items():
        np.testing.assert_allclose(np.array(found[question], float), np.array(answer, float), 1e-4, err_msg=question)


@pytest.mark.parametrize("task", TASKS)
def test_a_cache_is_used_and_a_checkpoint_loads(expected, fits, task):
    np.testing.assert_array_equal(cached_data(task).imputation.predictions, expected[f"{task} cache"])
    assert not fits
    module = AMModule.load_from_checkpoint(f"{task}.ckpt", model=nn.Linear(2, 2))
    np.testing.assert_allclose(outputs(module), expected[f"{task}.ckpt"], rtol=1e-5)
