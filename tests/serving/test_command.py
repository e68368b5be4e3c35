from pathlib import Path

import pandas as pd
import pytest

from automodel import InputError
from automodel.cli.predict import run_prediction
from tests.serving.conftest import RECORDS, store_run

OUTPUT = Path("predictions.csv")


@pytest.fixture(autouse=True)
def _run_and_rows(_isolated):
    store_run(width=4)
    pd.DataFrame(RECORDS).to_csv("new.csv", index=False)


@pytest.mark.parametrize(
    "header",
    [
        "row,id,prediction,lower,upper,out_of_range",
        "row,order id,prediction,out_of_range",
        'path,prediction,confidence,prediction_set,"probability_a,b",probability_c',
        "row,prediction,prediction_set,probability_a,probability_b,out_of_range",
        "row,id,prediction_a,lower_a,upper_a,prediction_b,lower_b,upper_b",
        "row,prediction_a,prediction_b,out_of_range",
    ],
)
def test_earlier_predictions_of_any_run_are_replaced(header):
    OUTPUT.write_text(f"{header}\n1\n")
    run_prediction(["run=run", "input=new.csv"])
    assert pd.read_csv(OUTPUT)["id"].tolist() == ["a", "b"]


@pytest.mark.parametrize(
    "header",
    [
        "region,weight,prediction",
        "id,prediction",
        "row,id,prediction",
        "row,id,prediction,lower,upper,out_of_range,notes",
        "row,id,checked by,prediction,lower,upper,out_of_range",
        "\nprediction",
        "row,prediction_2023,prediction_2024",
        "row,prediction_a,lower_a,upper_a,notes",
    ],
)
def test_a_users_own_file_is_not_replaced(header):
    OUTPUT.write_text(content := f"{header}\n1\n")
    with pytest.raises(InputError, match="something other than predictions"):
        run_prediction(["run=run", "input=new.csv"])
    assert OUTPUT.read_text() == content


def test_only_an_earlier_export_is_replaced():
    for _ in range(2):
        run_prediction(["run=run", "export=model.pt2"])
    Path("theirs.pt2").write_text("mine")
    with pytest.raises(InputError, match="not one of automodel's exports"):
        run_prediction(["run=run", "export=theirs.pt2"])
    with pytest.raises(InputError, match="level is for predictions"):
        run_prediction(["run=run", "export=model.pt2", "level=0.8"])
    assert not OUTPUT.exists()
