import html
import json
import pickle
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from hydra import compose, initialize_config_module
from PIL import Image

from automodel import AMClassifier, AMRegressor, Predictor
from automodel.cli.config import read_config, register_resolvers
from automodel.errors import InputError
from automodel.locations import CONFIG_MODULE
from automodel.runs.tuning_run import TuningRun
from automodel.selection.chooser import Choice
from automodel.serving.stored import StoredModel
from tests.encoders import tiny

pytestmark = pytest.mark.usefixtures("undrawn")


@pytest.fixture
def photos():
    """A folder for each colour. The first six are in the wrong one."""
    images, labels = tiny.coloured(90)
    for place, (image, label) in enumerate(zip(images, labels, strict=True)):
        folder = Path("photos") / ["red", "green", "blue"][(label + (place < 6)) % 3]
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray((255 * image).byte().permute(1, 2, 0).numpy()).save(folder / f"{place}.png")
    tiny.timm_model(Path("encoder"))


def reviews(rows=120):
    rng = np.random.default_rng(0)
    liked, price = rng.random(rows) < 0.5, rng.normal(size=rows)
    words = np.where(liked, rng.choice(["good", "fine", "great"], rows), rng.choice(["bad", "poor", "awful"], rows))
    filler = [" ".join(rng.choice(tiny.WORDS[6:], 5)) for _ in words]
    text = [f"the meal was {word} {rest} <b>" for word, rest in zip(words, filler, strict=True)]
    return pd.DataFrame(
        {"text": text, "price": price, "liked": np.where(liked, "yes", "no"), "stars": 3 * liked + price}
    )


def train(command, *arguments):
    command("output_dir=run", "trainer.accelerator=cpu", *arguments)
    return json.loads(Path("run/metrics.json").read_text())


def test_a_run_on_photos_from_its_folder_to_its_export(command, photos, predicted):
    metrics = train(command, "experiment=photos", "data.path=photos", "encoder=./encoder")
    assert metrics["test_error"] < 0.25
    assert metrics["encoder"]["size"] == 32
    doubted = [int(Path(path).stem) for path in pd.read_csv("run/label_issues.csv").path[:3]]
    assert max(doubted) < 6
    assert Path("run/report.html").read_text(encoding="utf-8").count('alt="labelled') >= 3

    predictor, tested = Predictor("run"), pd.read_csv("run/test_predictions.csv")
    for new in (tested.path.tolist(), [Image.open(path).copy() for path in tested.path]):
        np.testing.assert_allclose(predictor.predict(new).probability_red, tested.probability_red, atol=1e-4)
    predictor.export("model.pt2")
    exported = torch.export.load("model.pt2").module()(predictor.encode(tested.path))
    np.testing.assert_allclose(exported[:, predictor.classes.index("red")], tested.probability_red, atol=1e-4)

    Path("encoder").rename("moved")
    with pytest.raises(InputError, match="name it yourself"):
        Predictor("run")
    assert len(predicted("input=photos/red", "encoder=moved")) == 30


@pytest.mark.parametrize("encoder", ["none", "./encoder"])
def test_a_run_on_texts_takes_strings_and_shows_the_doubtful_ones(command, encoder):
    tiny.text_model(Path("encoder"))
    frame = reviews()[["text", "liked"]]
    frame.loc[:2, "liked"] = frame.liked[:3].map({"yes": "no", "no": "yes"})
    frame.to_csv("reviews.csv", index=False)
    metrics = train(command, "experiment=text", "data.path=reviews.csv", "data.target=liked", f"encoder={encoder}")
    assert metrics["test_error"] < 0.15
    doubted = pd.read_csv("run/label_issues.csv").text[0]
    assert doubted in frame.text[:3].tolist()
    assert html.escape(doubted) in Path("run/report.html").read_text(encoding="utf-8")

    predictor, new = Predictor("run"), ["the meal was great", "the meal was awful", ""]
    predictions = predictor.predict(new)
    assert predictions.prediction[:2].tolist() == ["yes", "no"]
    np.testing.assert_allclose(predictor.module()(predictor.encode(new))[:, 1], predictions.probability_yes, atol=1e-5)


def test_a_number_is_learnt_from_the_text_and_the_other_columns(command):
    frame = reviews().drop(columns="liked")
    frame.to_csv("reviews.csv", index=False)
    metrics = train(command, "experiment=text", "data.path=reviews.csv", "data.target=stars", "encoder=none")
    assert metrics["test_rmse"] < 0.5  # Either alone leaves 1 or more.
    predictions = Predictor("run").predict(frame)
    assert ((predictions.lower < frame.stars) & (frame.stars < predictions.upper)).mean() > 0.8
    with pytest.raises(InputError, match="needs more than a text: text, price"):
        Predictor("run").predict(["good"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["experiment=photos", "encoder=none"], "use experiment=images"),
        (["experiment=text", "encoder=none", "method=plain"], "no use for method=plain"),
        (["experiment=text", "encoder=none", "data.path=a.csv", "data.target=stars"], "data.texts=[review]"),
    ],
)
def test_a_run_that_has_no_use_for_heads_is_refused(command, capsys, arguments, message):
    reviews()[["price", "stars"]].to_csv("a.csv", index=False)
    with pytest.raises(SystemExit):
        train(command, *arguments)
    assert message in capsys.readouterr().err
    assert not Path("run").exists()


def test_a_classifier_takes_an_encoder_and_its_pickle_only_names_it():
    tiny.text_model(Path("encoder"))
    frame = reviews()
    model = AMClassifier(encoder="encoder", random_state=0).fit(frame.text[:90].tolist(), frame.liked[:90])
    new = frame.text[90:].tolist()
    assert model.score(new, frame.liked[90:]) > 0.9
    pickled = pickle.dumps(model)
    assert b"transformers" not in pickled
    np.testing.assert_array_equal(pickle.loads(pickled).predict_proba(new), model.predict_proba(new))
    with pytest.raises(InputError, match="is for text, and X has none"):
        model.fit(frame[["price"]], frame.liked)


def test_a_regressor_averages_the_heads_with_the_ensemble():
    def encoder(texts):
        return np.array([[text.index("<")] for text in texts], float)

    frame = reviews()
    rows, target = frame[["text", "price"]], encoder(frame.text)[:, 0] + frame.price
    model = AMRegressor(encoder=encoder, random_state=0).fit(rows[:90], target[:90])
    assert model.model_weights_["text"] > 0.5
    assert sum(model.model_weights_.values()) == pytest.approx(1)
    assert model.score(rows[90:], target[90:]) > 0.9
    assert model.predict_interval(rows[90:]).shape == (30, 2)


@pytest.mark.parametrize(("lr", "chosen"), [(100, "frozen"), (0.03, "fine-tuned")])
def test_fine_tuning_starts_from_the_frozen_fit_and_is_kept_only_if_it_wins(command, photos, monkeypatch, lr, chosen):
    timm = pytest.importorskip("timm")
    create = timm.create_model
    monkeypatch.setattr(timm, "create_model", lambda name, pretrained, **options: create(name, **options))
    if chosen == "fine-tuned":  # Too few rows are held out for a clear win.
        monkeypatch.setattr(TuningRun, "_trial", lambda run, features: Choice(chosen, {}))
    network = ["model=resnet18", "model.name=test_resnet", "data.size=16", "recipe.epochs=1", f"recipe.lr={lr}"]
    metrics = train(command, "experiment=images", "data.path=photos", *network)
    assert metrics["choices"]["backbone"]["chosen"] == chosen
    assert metrics["test_error"] < 0.25
    stored = StoredModel.load(Path("run"))
    assert stored.architecture["pixels"] == [stored.inputs["mean"], stored.inputs["std"]]
    if chosen == "frozen":
        losses = metrics["choices"]["backbone"]["held_out_loss"]
        assert losses["fine-tuned"] > losses["frozen"]
        assert not Path("run/checkpoints/last.ckpt").exists()
    else:
        tuned, frozen = stored.final.state, stored.imputers[0].state
        assert not torch.equal(tuned["conv1.0.weight"], frozen["conv1.0.weight"])
        assert torch.equal(tuned["bn1.running_mean"], frozen["bn1.running_mean"])
        rates = torch.load("run/checkpoints/last.ckpt")["lr_schedulers"][0]["base_lrs"]
        assert rates == pytest.approx([lr, lr / 10])


def test_a_small_network_learns_from_pretrained_imputers_and_ships_without_them(run, photos):
    run("experiment=images", "data.path=photos", "model=mlp", "data.size=1", "encoder=./encoder")
    assert max(int(Path(path).stem) for path in pd.read_csv("run/label_issues.csv").path[:3]) < 6
    Path("encoder").rename("gone")
    assert len(Predictor("run").predict("photos/red").prediction_set) == 30


def test_a_backbone_run_of_an_earlier_release_keeps_its_settings():
    arguments = ["experiment=images", "model=resnet18", "data.path=photos", "output_dir=run"]
    register_resolvers()
    with initialize_config_module(CONFIG_MODULE, version_base="1.3"):
        raw = compose("train", arguments)
    old = asdict(read_config(raw, overrides=arguments).config)
    del old["encoder"], old["model"]["backbone_rate"]
    old["data"]["size"], old["recipe"]["epochs"] = 64, 15
    Path("run").mkdir()
    Path("run/config.yaml").write_text(yaml.safe_dump({"version": 2, **old}))
    config = read_config(raw, overrides=arguments).config
    assert (config.fine_tunes, config.data["size"], config.recipe.epochs) == (False, 64, 15)
