"""Several labels or numbers, from the command to the export."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from sklearn import metrics as sk

from automodel import Predictor
from tests.commands import NO_TRIALS
from tests.encoders import tiny
from tests.estimators.tabular.conftest import quick  # noqa: F401
from tests.runs.samples import NUMBERS, TAGS, soil, words_in

TABLE = ["experiment=table", "data.path=soil.csv", "output_dir=run", "trainer.accelerator=cpu"]
NETWORK = ["model=mlp", "model.width=32", "recipe.epochs=12", "recipe.batch_size=16", "imputation.rounds=1", *NO_TRIALS]
MODELS = {
    "ensemble": ["model.width=8", "model.epochs=2", "imputation.folds=2"],
    "network": [*NETWORK, "imputation.folds=2"],
    "heads": ["experiment=text", "encoder=none", "data.texts=[note]"],
    "baseline": [*NETWORK[2:4], "model=linear", "method=early_stopping"],
}
pytestmark = pytest.mark.usefixtures("quick")


def train(command, model, names, frame):
    others = [name for name in (*TAGS, *NUMBERS, *["note"] * (model != "heads")) if name not in names]
    frame.drop(columns=others).to_csv("soil.csv", index=False)
    command(*TABLE[model == "heads" :], *MODELS[model], f"data.target=[{','.join(names)}]")
    return json.loads(Path("run/metrics.json").read_text()), pd.read_csv("run/test_predictions.csv")


@pytest.fixture(autouse=True)
def _drawn_once(request):
    if "network" not in request.node.name:
        request.getfixturevalue("undrawn")


@pytest.mark.parametrize("model", MODELS)
def test_several_numbers_are_predicted_each_in_its_own_units(command, predicted, model):
    frame = soil()
    frame.loc[8, "zinc"] += 9000
    metrics, tested = train(command, model, NUMBERS, frame)
    spreads, words = frame.drop(tested["row"] - 2)[NUMBERS].std(ddof=0), words_in("run/report.html")
    errors = [sk.root_mean_squared_error(tested[f"actual_{name}"], tested[f"prediction_{name}"]) for name in NUMBERS]
    assert [metrics["test_by_target"][name]["rmse"] for name in NUMBERS] == pytest.approx(errors)
    assert (errors < 0.6 * spreads).all()
    assert f"{NUMBERS[0]}: predicted against actual" in words

    again = predicted("input=soil.csv").set_index("row").loc[tested["row"]]
    ours = tested.columns[tested.columns.str.match("prediction_|lower_|upper_")]
    np.testing.assert_allclose(again[ours], tested[ours], rtol=1e-4)
    if model == "baseline":
        return
    assert metrics["test_relative_rmse"] == pytest.approx(np.sqrt(np.mean((errors / spreads) ** 2)))
    held = [tested[f"actual_{name}"].between(tested[f"lower_{name}"], tested[f"upper_{name}"]) for name in NUMBERS]
    assert [metrics["test_by_target"][name]["coverage"] for name in NUMBERS] == pytest.approx(np.mean(held, axis=1))
    assert metrics["test_coverage"] == pytest.approx(np.mean(held))
    assert metrics["test_coverage"] > 0.8
    issues = pd.read_csv("run/label_issues.csv")
    assert len(issues) == 2 * (len(frame) - len(tested))
    assert issues.loc[0, ["row", "target", "given"]].tolist() == [10, "zinc", pytest.approx(frame["zinc"][8])]
    assert "row 10 zinc: " in words


@pytest.mark.parametrize("model", MODELS)
def test_several_labels_are_predicted_by_their_names(command, predicted, capsys, model):
    frame = soil()
    metrics, tested = train(command, model, TAGS, frame)
    actual, chances = (tested[[f"{title}_{name}" for name in TAGS]].to_numpy() for title in ("actual", "probability"))
    assert metrics["test_error"] == pytest.approx(sk.hamming_loss(actual, chances > 0.5))
    assert metrics["test_error"] < 0.15
    assert metrics["test_loss"] == pytest.approx(sk.log_loss(actual.ravel(), chances.ravel()), rel=1e-4)
    assert tested["prediction"].fillna("").tolist() == ["|".join(np.array(TAGS)[row]) for row in chances > 0.5]
    said = capsys.readouterr().err
    assert "'never'" in said
    assert "Label 2" not in said
    words = words_in("run/report.html")
    assert (
        f"Exact match the share of rows with every label right {100 * sk.accuracy_score(actual, chances > 0.5):.3g}%"
        in words
    )

    again = predicted("input=soil.csv").set_index("row").loc[tested["row"]]
    np.testing.assert_allclose(again.filter(like="probability_"), chances, atol=1e-5)
    if model == "baseline":
        return
    held = np.array([[name in str(names).split("|") for name in TAGS] for names in tested["prediction_set"]])
    assert metrics["test_coverage"] == pytest.approx(held[actual == 1].mean())
    assert metrics["test_coverage"] > 0.8
    assert metrics["test_by_target"]["never"]["coverage"] is None
    issues = pd.read_csv("run/label_issues.csv")
    assert issues["given"].tolist() == [frame.loc[row - 2, name] for row, name in issues[["row", "target"]].to_numpy()]


def test_photos_with_a_table_of_several_labels(command):
    images, colours = tiny.coloured(60)
    Path("photos").mkdir()
    for place, image in enumerate(images):
        Image.fromarray((255 * image).byte().permute(1, 2, 0).numpy()).save(f"photos/{place}.png")
    labels = pd.DataFrame({"file": [f"{place}.png" for place in range(60)], "red": colours == 0, "cold": colours > 0})
    labels.to_csv("labels.csv", index=False)
    tiny.timm_model(Path("encoder"))
    data = ["data.path=photos", "data.labels=labels.csv", "data.target=[red,cold]", "trainer.accelerator=cpu"]
    for run, model in (("heads", ["experiment=photos", "encoder=./encoder"]), ("own", ["experiment=images", *NETWORK])):
        command(*model, *data, *["data.size=2"] * (run == "own"), f"output_dir={run}")
        found = Predictor(run).predict([f"photos/{place}.png" for place in range(60)])
        assert (found["prediction"] == np.where(labels["red"], "red", "cold")).mean() > 0.8
        assert set(pd.read_csv(f"{run}/label_issues.csv")["target"]) == {"red", "cold"}


def test_a_tree_is_refused_with_the_remedy(command, capsys):
    soil().to_csv("soil.csv", index=False)
    with pytest.raises(SystemExit):
        command(*TABLE, "model=tree", "data.target=[rain,zinc]")
    assert "model=tree does not take several targets. Use model=ensemble" in capsys.readouterr().err
    assert not Path("run").exists()
