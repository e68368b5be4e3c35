import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.tree import DecisionTreeRegressor

from automodel import Predictor
from automodel.compat.tables import stored_encoder
from automodel.models.tree import Tree, tree_state
from tests.commands import NO_TRIALS
from tests.data.samples import shop, swatches

TABLE = ["experiment=table", "data.path=my shop (1).csv", "output_dir=run"]
SHORT = ["recipe.epochs=25", "recipe.batch_size=32", "imputation.folds=3", "imputation.imputer.epochs=12", *NO_TRIALS]
SHORT += ["imputation.rounds=1"]
pytestmark = pytest.mark.usefixtures("undrawn")


def save(frame):
    frame.to_csv("my shop (1).csv", index=False)


@pytest.mark.parametrize("model", ["mlp", "linear", "tree"])
def test_numbers_get_intervals_and_a_wrong_one_is_found(command, predicted, model):
    frame, new = shop(300).dropna(), shop(600, seed=1).dropna()
    frame.loc[frame.index[7], "price"] += 900
    save(frame)
    new.to_csv("test.csv")
    command(*TABLE, *SHORT, "data.target=price", f"model={model}", "data.test_path=test.csv")
    issue = pd.read_csv("run/label_issues.csv").iloc[0]
    assert (issue["row"], issue["order id"], issue["probably_wrong"]) == (9, frame["order id"].iloc[7], True)

    new.drop(columns="price").iloc[:, ::-1].rename(columns=str.title).to_csv("new.csv", sep=";", index=False)
    result = predicted("input=new.csv").set_axis(new.index)
    assert result["Order Id"].tolist() == new["order id"].tolist()
    error = np.sqrt(np.mean((result["prediction"] - new["price"]) ** 2))
    assert error == pytest.approx(json.loads(Path("run/metrics.json").read_text())["test_rmse"], rel=1e-4)
    assert error < 0.4 * new["price"].std()
    assert 0.82 < new["price"].between(result["lower"], result["upper"]).mean() < 0.99
    mixture = Predictor("run").predict(new, interval="mixture")
    np.testing.assert_allclose(mixture["prediction"], result["prediction"])
    assert new["price"].between(mixture["lower"], mixture["upper"]).mean() > 0.82


@pytest.mark.parametrize("model", ["mlp", "linear", "tree"])
def test_classes_get_sets_that_hold_the_true_class_despite_wrong_labels(command, model):
    frame, new = (shop(rows, seed).dropna().drop(columns="price") for rows, seed in ((400, 0), (900, 1)))
    frame.loc[frame.index[::5], "grade"] = frame["grade"].map({"Large": "Small", "Small": "Large"})
    save(frame)
    command(*TABLE, *SHORT, "data.target=grade", f"model={model}")
    result = Predictor("run").predict(new)
    assert (result["prediction"] == new["grade"]).mean() > 0.85
    np.testing.assert_allclose(result["probability_Large"] + result["probability_Small"], 1)
    covered = [grade in names.split("|") for grade, names in zip(new["grade"], result["prediction_set"], strict=True)]
    assert np.mean(covered) > 0.87
    assert ((pd.read_csv("run/label_issues.csv")["row"].head(30) - 2) % 5 == 0).mean() > 0.8


@pytest.mark.parametrize(
    "model",
    [
        ["model=cnn", "data.size=16"],
        ["model=resnet18", "model.name=test_resnet", "model.pretrained=false", "data.size=16"],
    ],
)
def test_a_folder_of_images(command, predicted, model):
    root = swatches(Path("photos"))
    (root / "red/0.png").rename(root / "green/misplaced.png")
    before = {path: path.read_bytes() for path in root.rglob("*.png")}
    small = "model=cnn" in model
    options = (
        ["recipe.epochs=60", "model.channels=4", "model.width=16"]
        if small
        else ["recipe.epochs=1", "imputation.rounds=1", "imputation.ratios=[1]"]
    )
    command(
        "experiment=images", "data.path=photos", "data.test_path=photos", "output_dir=run", *model, *options, *NO_TRIALS
    )
    result = predicted("input=photos/red")
    assert result["path"].tolist() == [str(root / f"red/{number}.png") for number in range(1, 12)]
    assert before == {path: path.read_bytes() for path in root.rglob("*.png")}
    if small:
        assert set(result["prediction"]) == {"red"}
        assert pd.read_csv("run/label_issues.csv").iloc[0, :3].tolist() == [
            str(root / "green/misplaced.png"),
            "green",
            "red",
        ]


def test_early_stopping_on_a_number_ends_with_its_best_epoch(command):
    save(shop())
    command(*TABLE, "data.target=price", "method=early_stopping", "recipe.epochs=5")
    best = torch.load("run/checkpoints/last.ckpt", weights_only=True)["callbacks"]["KeepBestEpoch"]["score"]
    assert json.loads(Path("run/metrics.json").read_text())["val_rmse"] == pytest.approx(best)


def test_a_built_in_run_predicts_from_a_table_of_pixels(run, predicted):
    run("recipe.epochs=10", "method=plain")
    pixels, labels = load_digits(return_X_y=True)
    for header in (True, False):
        pd.DataFrame(pixels[:100]).to_csv("new.csv", index=False, header=header)
        assert (predicted("input=new.csv")["prediction"] == labels[:100]).mean() > 0.8


def test_prediction_refuses_what_is_unsafe_or_missing(command, predicted, capsys):
    def refusal(*arguments):
        with pytest.raises(SystemExit):
            predicted(*arguments)
        return capsys.readouterr().err

    save(shop())
    arguments = [*TABLE, "data.target=Größe", "model=linear"]
    command(*arguments)
    shop().rename(columns={"town": "towns"}).to_csv("new.csv")
    assert "no column 'town' (the model needs it). Did you mean towns?" in refusal("input=new.csv")
    assert "something other than predictions" in refusal("input=new.csv", "output=new.csv")
    assert "Did you mean input" in refusal("inptu=new.csv")

    about = json.loads(Path("run/predictor.json").read_text())
    Path("run/predictor.json").write_text(
        json.dumps({**about, "architecture": {"_target_": "os.mkdir", "path": "ran"}})
    )
    assert "may not choose code" in refusal("input=new.csv")
    torch.save(Runs(), "run/weights.pt")
    assert "damaged" in refusal("input=new.csv")
    assert not Path("ran").exists()

    save(shop(seed=1))
    with pytest.raises(SystemExit):
        command(*arguments)
    assert "data.content" in capsys.readouterr().err


class Runs:
    def __reduce__(self):
        return os.mkdir, ("ran",)


def test_a_stored_tree_predicts_as_scikit_learns():
    features = np.random.default_rng(0).normal(size=(200, 3)).astype(np.float32)
    fitted, tree = DecisionTreeRegressor().fit(features[:100], features[:100].prod(axis=1)), Tree([3], 1)
    tree.load_state_dict({name: torch.tensor(array) for name, array in tree_state(fitted, 1).items()})
    np.testing.assert_array_equal(tree(torch.tensor(features))[:, 0], fitted.predict(features))


def test_values_far_outside_the_training_range_are_marked(command, predicted, capsys):
    save(shop().dropna().assign(Größe=lambda frame: frame["Größe"].map("{} kg".format)))
    command(*TABLE, "data.target=price", "model=linear")
    new = shop().head(4).assign(Größe=["5 kg", "5000 g", "9.5", "5000"])
    with pytest.warns(UserWarning, match=r"'Größe'.*training range.*row 4 \(5000\)"):
        result = Predictor("run").predict(new.assign(town="Bern", day=new["day"][0], grade="Large"))
    assert result["out_of_range"].tolist() == [False, False, False, True]
    assert result["prediction"][0] == pytest.approx(result["prediction"][1])
    new.to_csv("new.csv", index=False)
    assert predicted("input=new.csv").iloc[:, -1].tolist() == [False, False, False, True]
    assert "Warning: Column 'Größe' of new.csv is far outside" in capsys.readouterr().err


def test_a_run_without_a_header_predicts_with_the_target_or_without(command, predicted):
    frame = shop().dropna()[["Größe", "price", "town"]]
    frame.to_csv("my shop (1).csv", index=False, header=False)
    command(*TABLE, "data.header=false", "data.target=2", "model=linear")
    frame.drop(columns="price").to_csv("new.csv", index=False, header=False)
    result = predicted("input=new.csv")["prediction"]
    np.testing.assert_allclose(result, Predictor("run").predict("my shop (1).csv")["prediction"])
    np.testing.assert_allclose(result, frame["price"], rtol=0.1)


def test_a_label_that_only_the_test_file_has_counts_as_an_error(command):
    save(shop())
    shop().assign(grade=["Huge"] * 10 + list(shop().grade[10:])).to_csv("test.csv")
    command(*TABLE, "data.target=grade", "data.test_path=test.csv", "model=tree")
    predicted = Predictor("run").predict("test.csv")["prediction"]
    error = np.mean(predicted != pd.read_csv("test.csv")["grade"])
    assert json.loads(Path("run/metrics.json").read_text())["test_error"] == pytest.approx(error)
    assert Predictor("run").classes == ["Large", "Small"]


def test_a_version_1_run_reads_a_file_by_the_rules_of_then():
    column = {"name": "x", "kind": "number", "centre": 0.0, "scale": 1.0, "gaps": False}
    reading = {"dayfirst": None, "missing": ["-200"]}
    inputs = {"kind": "table", "columns": [column], "identifiers": [], "dayfirst": None, "reading": reading}
    Path("new.csv").write_text("name,x\na,-200\nb,-200.0\nc,1\nd,2\nTotal,3\n")
    assert stored_encoder(inputs).encode("new.csv").features.ravel().tolist() == [0, -200, 1, 2, 3]
    assert stored_encoder(inputs | {"rules": 2}).encode("new.csv").features.ravel().tolist() == [0, 0, 1, 2]
