import os
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from filelock import FileLock
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from automodel.data.builtin import digits
from tests.commands import FEW, RUN, SCRIPT, SMALL
from tests.processes import Program, starts_programs
from tests.toys import assert_identical

pytestmark = pytest.mark.usefixtures("undrawn")


def weights(folder):
    return torch.load(Path(folder) / "weights.pt", weights_only=True)


def test_a_run_folder_holds_the_result_and_weights_that_load_without_the_package(run, capsys):
    trials = ["imputation.multiples=[0.1,0.2]", "imputation.inputs=generated"]
    metrics = run("recipe.epochs=3", "recipe.batch_size=16", "data.train_size=500", *trials)
    assert {"version", "test_error", "test_loss", "seconds", "ratio", "ks_statistic", "noise_rate"} <= metrics.keys()
    said = capsys.readouterr()
    assert f"Test error {metrics['test_error']:.2%}" in said.out
    penalty = metrics["choices"]["penalty"]
    assert list(penalty["held_out_loss"]) == ["× 0.1", "× 0.2"]
    assert f"Penalty: {penalty['chosen']}".replace("×", "x") in said.err
    assert "observed" in metrics["choices"]["inputs"]["held_out_loss"]
    assert "× 0.2" in (RUN / "report.html").read_text()
    model = nn.Sequential(nn.Flatten(), nn.Linear(64, 16), nn.ReLU(), nn.Linear(16, 16), nn.ReLU(), nn.Linear(16, 10))
    model.load_state_dict(weights(RUN))
    images, labels = digits().test.tensors
    assert metrics["test_error"] == pytest.approx((model(images).argmax(dim=1) != labels).float().mean().item())

    tags = EventAccumulator(str(RUN / "tensorboard")).Reload().Tags()
    layer = "model.1.weight"
    assert {"am/current_loss", "am/future_loss", "am/gradient_gap", f"am/strength_mean/{layer}"} <= set(tags["scalars"])
    assert {f"am/share_at_zero/{layer}", "held_out_loss/penalty/× 0.2"} <= set(tags["scalars"])
    assert f"am/strength/{layer}" in tags["histograms"]
    assert set(tags["images"]) == {"am/first_layer_strength", "imputation/qq_plot", "imputation/ks_by_ratio"}


def test_a_run_chooses_among_several_ratios_and_logs_each(run):
    metrics = run("imputation.ratios=[0.5,2.0]", FEW)
    logged = EventAccumulator(str(RUN / "tensorboard")).Reload().Scalars("imputation/ks_by_ratio_percent")
    assert [event.step for event in logged] == [50, 200]
    assert metrics["ratio"] == min(logged, key=lambda event: event.value).step / 100


def test_the_seed_decides_the_result(run, finished):
    finished(FEW, folder="a")
    for folder, seed in (("b", 0), ("c", 1)):
        run(FEW, f"seed={seed}", f"imputation.cache_dir={folder}-cache", folder=folder)
    assert_identical(weights("a"), weights("b"))
    assert not torch.equal(weights("a")["1.weight"], weights("c")["1.weight"])


def test_another_folder_reuses_the_folds_and_still_counts_their_time(run):
    run(FEW, "imputation.cache_dir=cache", folder="a")
    for path in (folds := list(Path("cache").iterdir())):
        np.savez(path, **{**np.load(path), "seconds": 1000.0})
    metrics = run(FEW, "imputation.cache_dir=cache", "trainer.log_every_n_steps=7", folder="b")
    assert len(list(Path("cache").iterdir())) == len(folds)
    assert metrics["seconds"] // 1000 == len(folds)


def test_the_paper_recipe_runs_its_three_phases(run):
    run(
        "recipe=paper",
        "imputation.multiples=null",
        "recipe.warmup.epochs=1",
        "method.per=model",
        "data.train_size=192",
        "imputation.cache_dir=cache",
    )
    assert len(list(Path("cache").iterdir())) == (4 + 4) * 2
    for name, per, steps in (("warmup", "weight", 3), ("last", "model", 6)):
        state = torch.load(RUN / "checkpoints" / f"{name}.ckpt", weights_only=True)["callbacks"]["AMCallback"]
        assert (state["regularizer"]["layout"]["per"], state["regularizer"]["steps"]) == (per, steps)
        assert "model.1.bias" in state["names"]
    assert "strength_lr: 0.0001" in (RUN / "config.yaml").read_text()


def test_multirun_gives_each_job_its_own_folder(command):
    command("--multirun", *SMALL, "method=plain", "seed=0,1", "output_dir=sweep")
    assert len(list(Path("sweep").glob("*/metrics.json"))) == 2


def test_any_trainer_argument_is_reached(run):
    run("method=plain", "trainer.limit_train_batches=3", "trainer.max_epochs=4")
    assert torch.load(RUN / "checkpoints" / "last.ckpt", weights_only=True)["global_step"] == 12


def test_help_shows_examples_and_choices(command, capsys):
    with pytest.raises(SystemExit) as stop:
        command("--help")
    assert stop.value.code == 0
    text = capsys.readouterr().out
    assert all(word in text for word in ("experiment=mnist_cnn", "early_stopping", "fashion_fc400", "label_noise"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sed=1", "Did you mean seed?"),
        ("data.trainsize=5", "data.label_noise, data.train_size"),
        ("method=l2 method.rate=1", "method.strength"),
        ("+method.foo=1", "penalty, per, rule"),
        ("+recipe.foo=1", "batch_size"),
        ("+model.depth=1", "width"),
        ("model=linear model.width=1", "the chosen model has no keys"),
        ("trainer.max_epoch=1", "Did you mean max_epochs?"),
        ("experiment=mnist", "mnist_fc400"),
        ("method.penalty=l3", "l1, l2"),
        ("imputation.future=past", "posterior, imputed"),
        ("seed=one", "Integer"),
        ("seed", "key=value"),
        ("recipe.epochs=0", "at least 1"),
        ("trainer.precision=7", "bf16-mixed"),
        ("data.train_size=1", "fewer rows (1) than folds"),
        ("data.train_size=9999", "more than the 1347"),
        ("data.label_noise=30", "below 1"),
        ("model=cnn", "16×16"),
        ("experiment=mnist_fc400 data.root=nowhere data.mirrors=[]", "nowhere/MNIST/raw"),
        ("--multirun trainer.devices=2 trainer.strategy=ddp", "--multirun does not work with DDP"),
    ],
)
def test_a_mistake_is_explained_before_anything_is_written(command, capsys, arguments, message):
    with pytest.raises(SystemExit) as stop:
        command(*arguments.split(), "trainer.accelerator=cpu", "output_dir=run")
    assert stop.value.code == 1
    assert message in capsys.readouterr().err
    assert not list(RUN.rglob("config.yaml"))


@pytest.mark.skipif(torch.cuda.is_available() or torch.backends.mps.is_available(), reason="there is a GPU")
def test_a_gpu_that_is_not_there(refusal):
    assert "finds no such GPU" in refusal("trainer.accelerator=gpu")


def test_a_folder_is_never_shared_or_overwritten(run, finished, refusal):
    first = finished("method=plain")
    assert "seed: 0 there, 1 now" in refusal("method=plain", "seed=1")
    with FileLock(RUN / ".lock"):
        assert "Another run" in refusal("method=plain")
    assert run("method=plain", "trainer.enable_progress_bar=false") == first
    (RUN / "config.yaml").unlink()
    assert "no config.yaml" in refusal("method=plain")


def test_a_damaged_checkpoint_is_named(finished, refusal):
    finished("method=plain")
    (RUN / "metrics.json").unlink()
    path = RUN / "checkpoints" / "last.ckpt"
    path.write_bytes(path.read_bytes()[:-100])
    assert "last.ckpt is damaged" in refusal("method=plain")


def test_a_diverging_run_stops_with_advice(refusal):
    assert "Lower the learning rate" in refusal("method=plain", "recipe.lr=1e9")
    assert not (RUN / "metrics.json").exists()


@pytest.mark.filterwarnings("ignore:The dirpath has changed")
@pytest.mark.parametrize("arguments", [[FEW], ["method=early_stopping", "method.patience=1", "recipe.lr=1e-7"]])
def test_a_run_that_died_after_its_last_epoch_trains_no_further(run, finished, arguments):
    finished(*arguments)
    expected = weights(RUN)
    (RUN / "metrics.json").unlink()
    run(*arguments)
    assert_identical(weights(RUN), expected)


@starts_programs
@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_kill_9_in_each_phase_ends_with_the_weights_of_an_unbroken_run(run):
    options = [
        "recipe=paper",
        "imputation.multiples=null",
        "+model.dropout=0.1",
        "imputation.rounds=2",
        "imputation.ratios=[1.0]",
    ]
    options += ["imputation.imputer.epochs=12", "recipe.warmup.epochs=8", "recipe.epochs=8", "recipe.every=2"]
    options += ["data.train_size=400"]
    arguments = [*options, "imputation.cache_dir=cache"]
    for sign in ("run/checkpoints/warmup.ckpt", "cache/*.npz", "run/checkpoints/last.ckpt"):
        program = Program(SCRIPT, *SMALL, "output_dir=run", *arguments)
        while program.process.is_alive() and not list(Path().glob(sign)):
            time.sleep(0.01)
        program.process.kill()
        status, _, errors = program.finish()
        assert status == -signal.SIGKILL, errors
    folds = {path: path.stat().st_mtime_ns for path in Path("cache").glob("*.npz")}
    assert torch.load(RUN / "checkpoints" / "last.ckpt", weights_only=True)["epoch"] < 7

    run(*arguments)
    run(*options, "imputation.cache_dir=other", folder="unbroken")
    assert_identical(weights(RUN), weights("unbroken"))
    assert folds == {path: path.stat().st_mtime_ns for path in Path("cache").glob("*.npz")}


@starts_programs
def test_two_ranks_share_one_run_folder():
    arguments = [*SMALL, "output_dir=run", "trainer.devices=2", "trainer.strategy=ddp", "imputation.multiples=[0.3]"]
    status, said, errors = Program(SCRIPT, *arguments).finish()
    assert status == 0, errors
    assert said.count("Test error") == 1
    assert torch.load(RUN / "checkpoints" / "last.ckpt", weights_only=True)["global_step"] == 2 * 10


def test_real_mnist_with_wrong_labels(run, mnist_root):
    data = ["experiment=mnist_fc400", f"data.root={mnist_root}", "data.mirrors=[]", "data.train_size=3000"]
    metrics = run(
        *data,
        "data.label_noise=0.3",
        "model.width=64",
        "recipe.epochs=8",
        "imputation.imputer.epochs=6",
        "imputation.inputs=observed",
    )
    assert metrics["noise_rate"] == pytest.approx(0.3, abs=0.05)
    assert metrics["test_error"] < 0.15
