"""Fixtures that call the two commands in this process."""

import json
import logging
import os
import shutil
import sys
import threading
from functools import partial
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest
from hydra._internal.hydra import Hydra
from hydra.core.global_hydra import GlobalHydra

from automodel.cli.main import predict, train

NO_TRIALS = ["imputation.multiples=[0.1]", "imputation.regularizers.dropout=null", "imputation.inputs=observed"]
SMALL = ["model.width=16", "recipe.epochs=2", "imputation.imputer.epochs=1", "trainer.accelerator=cpu", *NO_TRIALS]
FEW = "data.train_size=200"
RUN = Path("run")
SCRIPT = str(Path(__file__).parents[1] / "train.py")


@pytest.fixture(autouse=True)
def _messages_restored():
    with mock.patch.object(threading, "excepthook", threading.excepthook):
        yield
    log = logging.getLogger("automodel")
    log.handlers, log.propagate = [], True


def call_command(entry_point, *arguments):
    GlobalHydra.instance().clear()
    # Hydra would compose the config a second time, only to find that ours sets no `hydra.mode`.
    no_mode = mock.patch.object(Hydra, "get_mode", return_value=None)
    with mock.patch.object(sys, "argv", ["command", *arguments]), mock.patch.dict(os.environ), no_mode:
        entry_point()


@pytest.fixture
def undrawn(monkeypatch):
    """Figures are made and saved, but left blank. Drawing them is a quarter of a small run."""
    monkeypatch.setattr("matplotlib.figure.Figure.draw", lambda figure, renderer: None)


@pytest.fixture
def command():
    return partial(call_command, train)


@pytest.fixture
def run(command):
    def call(*arguments, folder=RUN):
        command(*SMALL, f"output_dir={folder}", *arguments)
        return json.loads((Path(folder) / "metrics.json").read_text())

    return call


@pytest.fixture(scope="session")
def _kept_runs():
    return {}


@pytest.fixture
def finished(run, _kept_runs, tmp_path_factory):
    """As `run`, but each run is fitted once and then copied."""

    def call(*arguments, folder=RUN):
        if arguments not in _kept_runs:
            run(*arguments, folder=folder)
            _kept_runs[arguments] = shutil.copytree(folder, tmp_path_factory.mktemp("kept") / "run")
        else:
            shutil.copytree(_kept_runs[arguments], folder)
        return json.loads((Path(folder) / "metrics.json").read_text())

    return call


@pytest.fixture
def refusal(run, capsys):
    def call(*arguments):
        with pytest.raises(SystemExit) as stop:
            run(*arguments)
        assert stop.value.code == 1
        return capsys.readouterr().err

    return call


@pytest.fixture
def predicted():
    def call(*arguments):
        call_command(predict, "run=run", *arguments)
        return pd.read_csv("predictions.csv")

    return call
