"""The table model's runs and pickles, and caches that hold trials, as a release stored them."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from automodel import Predictor
from tests.runs.stored.archives import each_release
from tests.runs.stored.table_examples import RUNS, answers, cached_data

pytestmark = pytest.mark.usefixtures("undrawn")
expected = each_release(".tables")


@pytest.mark.parametrize("name", RUNS)
def test_a_finished_run_is_recognised_and_predicts_as_it_did(expected, command, capsys, name):
    Path(name, "report.html").touch()
    command(*RUNS[name])
    assert "already finished" in capsys.readouterr().err
    found = Predictor(name).predict("orders.csv")
    pd.testing.assert_frame_equal(found, pd.DataFrame(expected[name]), check_dtype=False, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:The dirpath has changed")
def test_an_unfinished_run_goes_on_with_the_encoding_that_it_began_with(expected, command):
    for file in ("metrics.json", "weights.pt", "imputers.pt", "predictor.json"):
        Path("single", file).unlink()
    config = Path("single/config.yaml")
    config.write_text(config.read_text().replace("    epochs: null", "    epochs: 1"))  # for quick trials
    command(*RUNS["single"], "imputation.imputer.epochs=1")
    found = Predictor("single").predict("orders.csv")
    np.testing.assert_allclose(found["confidence"], pd.DataFrame(expected["single"])["confidence"], rtol=1e-4)


@pytest.mark.parametrize("name", ["price.pickle", "grade.pickle"])
def test_a_pickled_estimator_gives_the_same_answers(expected, name):
    found = answers(pickle.loads(Path(name).read_bytes()))
    for question, answer in expected[name].items():
        pd.testing.assert_frame_equal(pd.DataFrame(found[question]), pd.DataFrame(answer), rtol=1e-4, obj=question)


@pytest.mark.parametrize("kind", ["table", "images"])
def test_a_cache_with_trials_is_used(expected, kind):
    assert cached_data(kind).imputation.predictions.tolist() == expected[kind]
