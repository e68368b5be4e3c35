"""What any release stored still opens whole, and what a newer one stored is refused."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from automodel import AMCallback, AMModule, InputError, Predictor, Regularizer
from tests.runs.stored.archives import each_release
from tests.runs.stored.examples import REGULARIZERS, RUNS, arguments, cached_data, take_step
from tests.toys import Host, assert_identical, line, loader, regressor, trainer

NEWER = "written by a newer automodel.*Upgrade"
pytestmark = pytest.mark.usefixtures("undrawn")
expected = each_release("")
newest = each_release("", newest_only=True)


def as_lists(strengths):
    return {name: value.tolist() for name, value in strengths.items()}


@pytest.mark.parametrize("name", RUNS)
def test_a_run_folder_predicts_as_it_did(expected, name):
    found = Predictor(name).predict(RUNS[name][1])
    pd.testing.assert_frame_equal(found, pd.DataFrame(expected[name]), check_dtype=False, rtol=1e-5)


@pytest.mark.parametrize("name", RUNS)
def test_a_finished_run_is_recognised(expected, command, capsys, name):
    Path(name, "report.html").touch()
    moved = [f"data.path={Path(RUNS[name][1]).resolve()}"] * (name != "digits")
    for extra in ([], moved):
        command(*arguments(name), *extra)
        assert "already finished" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:The dirpath has changed")
@pytest.mark.parametrize("name", ["numbers", "images", "digits"])
def test_an_unfinished_run_resumes_from_its_checkpoint(expected, command, name):
    weights = torch.load(f"{name}/weights.pt", weights_only=True)
    for file in ("metrics.json", "weights.pt", "imputers.pt", "predictor.json"):
        Path(name, file).unlink()
    command(*arguments(name))
    assert_identical(torch.load(f"{name}/weights.pt", weights_only=True), weights)
    found, before = Predictor(name).predict(RUNS[name][1]), pd.DataFrame(expected[name])
    pd.testing.assert_series_equal(found["prediction"], before["prediction"], check_dtype=False, rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "key"),
    [("seed=1", "seed"), ("recipe.every=3", "recipe.every"), ("data.texts=[town]", "data.texts"), ("", "data.content")],
)
def test_another_run_is_not_taken_for_an_old_one(expected, command, capsys, change, key):
    if not change:
        Path("shop.csv").write_text(Path("shop.csv").read_text().replace("1596.9", "1597"))
    with pytest.raises(SystemExit):
        command(*arguments("numbers"), *change.split())
    assert re.findall(r"^  (\S+): .* there", capsys.readouterr().err, re.MULTILINE) == [key]


@pytest.mark.parametrize("task", ["classification", "regression"])
def test_a_cache_is_used(expected, task):
    assert cached_data(task).imputation.predictions.tolist() == expected[task]


def test_a_callbacks_checkpoint_resumes(expected):
    fit = trainer(callback := AMCallback(every=2))
    fit.fit(Host(), loader(shuffle=True), ckpt_path="callback.ckpt")
    assert as_lists(callback.strengths()) == expected["callback"]
    trainer(callback := AMCallback(every=2), max_epochs=3).fit(Host(), loader(shuffle=True), ckpt_path="callback.ckpt")
    assert callback.state_dict()["regularizer"]["steps"] == 3 * 6


def test_a_modules_checkpoint_loads(expected):
    module = AMModule.load_from_checkpoint("module.ckpt", model=regressor())
    np.testing.assert_allclose(module(line(24).tensors[0]).tolist(), expected["module"], rtol=1e-5)
    assert as_lists(module.strengths()) == expected["module strengths"]


@pytest.mark.parametrize("name", REGULARIZERS)
def test_a_regularizer_goes_on_as_if_unbroken(expected, name):
    weight = torch.tensor([[1.0, -2.0]], requires_grad=True)
    am = Regularizer([weight], every=1, **REGULARIZERS[name])
    am.load_state_dict(torch.load(f"{name}.pt", weights_only=True))
    for _ in range(3):
        take_step(am, weight)
    assert np.min(expected[name]) > 0
    np.testing.assert_allclose(am.strengths()[0], expected[name], rtol=1e-5)


def test_a_newer_cache_is_refused_and_left_alone(newest):
    for path in Path("cache").iterdir():
        np.savez(path, version=99, unheard_of=1)
    with pytest.raises(InputError, match=NEWER):
        cached_data("regression").setup("fit")
    assert {int(np.load(path)["version"]) for path in Path("cache").iterdir()} == {99}


@pytest.mark.parametrize("part", [[], ["regularizer"]])
def test_a_newer_checkpoint_is_refused(newest, part):
    state = checkpoint = torch.load("callback.ckpt", weights_only=True)
    for key in ("callbacks", "AMCallback", *part):
        state = state[key]
    state["version"] = 99
    torch.save(checkpoint, "newer.ckpt")
    with pytest.raises(InputError, match=NEWER):
        trainer(AMCallback(), max_epochs=3).fit(Host(), loader(shuffle=True), ckpt_path="newer.ckpt")


@pytest.mark.parametrize("file", ["config.yaml", "metrics.json", "predictor.json"])
def test_a_newer_run_folder_is_refused_and_left_alone(newest, command, capsys, file):
    Path("numbers/report.html").touch()
    Path("numbers", file).write_text('{"version": 99}')
    if file == "predictor.json":
        with pytest.raises(InputError, match=NEWER):
            Predictor("numbers")
    else:
        with pytest.raises(SystemExit):
            command(*arguments("numbers"))
        assert "written by a newer automodel" in capsys.readouterr().err
    assert Path("numbers", file).read_text() == '{"version": 99}'
