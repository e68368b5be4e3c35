"""The warning about new rows that are unlike the training rows."""

import warnings
from dataclasses import replace

import pytest
import torch

from automodel import InputError, Predictor
from automodel.serving.stored import Member, StoredModel
from automodel.uncertainty.shift import UsualPredictions
from tests.data.samples import shop
from tests.runs.samples import words_in
from tests.serving.conftest import store_run

UNLIKE = "rows are unlike the training rows"


def warned(predictor, rows):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        predictor.predict(rows)
    return [warning for warning in caught if UNLIKE in str(warning.message)]


def test_a_run_says_so_of_its_test_rows_and_of_new_ones(command, predicted, undrawn, capsys):
    shop(300).to_csv("shop.csv", index=False)
    large = shop(1000, seed=1).query("Größe > 8")
    large.to_csv("large.csv", index=False)
    data = ["data.path=shop.csv", "data.target=price", "data.test_path=large.csv"]
    command("experiment=table", *data, "model=linear", "output_dir=run")
    assert capsys.readouterr().err.count(UNLIKE) == 1
    assert "The test rows are unlike the training rows" in words_in("run/report.html")
    predicted("input=large.csv")
    assert f"Warning: These {len(large)} {UNLIKE}" in capsys.readouterr().err

    predictor = Predictor("run")
    assert [warning.filename for warning in warned(predictor, large)] == [__file__]
    assert not warned(predictor, large[:10])
    assert not warned(predictor, shop(5000, seed=2))


def test_a_whole_call_is_judged_by_the_models_that_the_sets_come_from(rows, monkeypatch):
    stored = StoredModel.load(run := store_run("ab", target="automodel.models.networks.linear"))

    def member(sureness):
        return Member({"1.weight": sureness * torch.tensor([[1.0, 0, 0, 0], [0, 1, 0, 0]]), "1.bias": torch.zeros(2)})

    def predictor(final, imputers, **usual):
        replace(stored, final=member(final), imputers=[member(imputers)] * 2, **usual).save(run)
        return Predictor(run)

    usual = UsualPredictions.of("classes", predictor(9, 9).values([rows]))
    monkeypatch.setattr("automodel.serving.inputs.BATCH", 20)  # Too few to be judged alone.
    monkeypatch.setattr("automodel.serving.predictor.CHUNK_BYTES", 1)
    assert not warned(predictor(0.1, 9, usual=usual), rows)
    assert len(warned(predictor(9, 0.1, usual=usual), rows)) == 1
    assert not warned(predictor(9, 0.1), rows), "an earlier release stored nothing to compare with"


def test_damaged_usual_predictions_are_refused_by_the_files_name():
    path = store_run("ab") / "imputers.pt"
    torch.save(torch.load(path, weights_only=True) | {"usual": {"rows": torch.tensor(3)}}, path)
    with pytest.raises(InputError, match=r"imputers\.pt is damaged"):
        Predictor("run")
