"""Each option does what it says, or is named as unused."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from sklearn.metrics import log_loss

from automodel import Predictor
from automodel.data.builtin import digits
from automodel.locations import CONFIG_FOLDER
from automodel.runs.settings import flatten
from scripts.commands import compose_job
from tests.commands import FEW, NO_TRIALS, SCRIPT
from tests.data.samples import shop
from tests.toys import assert_identical

TABLE = ["experiment=table", "data.path=shop.csv", "data.target=price"]
pytestmark = pytest.mark.usefixtures("undrawn")


def weights(folder):
    return torch.load(Path(folder) / "weights.pt", weights_only=True)


@pytest.mark.parametrize(("method", "power"), [("l1", 1), ("l2", 2)])
def test_a_fixed_penalty_is_plain_training_at_zero_and_shrinks_the_weights_as_it_grows(run, finished, method, power):
    finished("method=plain", folder="plain")
    sizes = []
    for strength in (0, 1e-3, 1e-2):
        run(f"method={method}", f"method.strength={strength}", folder=str(strength))
        sizes.append(weights(str(strength))["3.weight"].abs().pow(power).sum())
    assert_identical(weights("0"), weights("plain"))
    assert sizes[0] > 1.005 * sizes[1] > 1.05 * sizes[2]


def test_dropout_is_plain_training_at_zero_and_learns_less_at_a_high_rate(run):
    plain = run("method=plain", "recipe.epochs=6", folder="plain")
    assert run("method=dropout", "method.rate=0", "recipe.epochs=6", folder="none")["test_loss"] == plain["test_loss"]
    assert run("method=dropout", "method.rate=0.8", "recipe.epochs=6")["test_loss"] > 2 * plain["test_loss"]


def test_early_stopping_beats_the_last_epoch_of_a_model_that_learns_wrong_labels(run):
    noisy = ["data.train_size=360", "data.val_size=60", "data.label_noise=0.5", "recipe.epochs=60", "model.width=64"]
    noisy += ["recipe.lr=0.04"]
    last, best = run("method=plain", *noisy, folder="plain"), run("method=early_stopping", *noisy)
    assert best["val_error"] < last["val_error"]
    assert best["test_loss"] < 0.8 * last["test_loss"]


def test_the_test_loss_is_that_of_the_stored_model(finished):
    metrics, (images, labels) = finished("method=plain"), digits().test.tensors
    probabilities = Predictor("run").predict(images).filter(like="probability_")
    assert metrics["test_loss"] == pytest.approx(log_loss(labels, probabilities), rel=1e-5)


@pytest.mark.parametrize(
    ("chosen", "option"),
    [
        ("model=linear", "imputation.rounds=3"),
        ("model=tree", "imputation.imputer.lr=0.1"),
        ("model=tree", "recipe=paper"),
        ("model=linear", "method.penalty=l2"),
        ("model=mlp method=plain recipe.epochs=1", "recipe.every=2"),
        ("model=mlp method.rule=mean recipe.epochs=1", "recipe.strength_lr=0.1"),
    ],
)
def test_an_unused_option_is_named(command, capsys, chosen, option):
    shop().to_csv("shop.csv", index=False)
    command(
        *TABLE,
        *chosen.split(),
        *NO_TRIALS * ("rule" in chosen),
        option,
        "imputation.n_jobs=1" if "plain" not in chosen else "seed=1",
    )
    warnings = [line for line in capsys.readouterr().err.splitlines() if "is not used" in line]
    assert [line.split()[1] for line in warnings] == [option.partition("=")[0]]


def test_a_mixture_interval_for_classes_is_named(finished):
    finished(FEW)
    with pytest.warns(UserWarning, match="interval=mixture is not used"):
        Predictor("run").predict(digits().test.tensors[0], interval="mixture")


@pytest.mark.parametrize("choice", ["experiment=table", "experiment=mnist_cnn", "experiment=images model=resnet18"])
def test_the_paper_recipe_is_the_same_in_every_experiment(choice):
    def recipe(*overrides):
        config = compose_job(["recipe=paper", *overrides]).config
        return flatten({"recipe": vars(config.recipe), "imputation": vars(config.imputation)})

    assert recipe(*choice.split()) == recipe()
    assert recipe()["imputation.ratios"] == [0.5, 0.8, 1.0, 1.2]


@pytest.mark.parametrize("experiment", sorted(path.stem for path in (CONFIG_FOLDER / "experiment").iterdir()))
def test_hydra_shows_every_experiment_resolved(command, capsys, experiment):
    command(f"experiment={experiment}", "--cfg", "job", "--resolve")
    shown = capsys.readouterr().out
    assert "recipe:" in shown
    assert "${" not in shown


def test_an_edit_to_a_checkouts_configs_takes_effect():
    for name in ("automodel", "configs"):
        shutil.copytree(Path(SCRIPT).parent / name, name)
    shutil.copy(SCRIPT, "train.py")
    recipe = Path("configs/recipe/fast.yaml")
    recipe.write_text(recipe.read_text().replace("batch_size: 64", "batch_size: 48"))
    assert "batch_size: 48" in subprocess.check_output([sys.executable, "train.py", "--cfg", "job"], text=True)
