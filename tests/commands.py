"""Fixtures that call the two commands in this process."""

import json
import logging
import os
import sys
import threading
from functools import partial
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest
from hydra.core.global_hydra import GlobalHydra

from automodel.cli.main import predict, train

NO_TRIALS = ["imputation.multiples=[0.1]", "imputation.regularizers.dropout=null", "imputation.inputs=observed"]
SMALL = ["model.width=16", "recipe.epochs=2", "imputation.imputer.epochs=1", "trainer.accelerator=cpu", *NO_TRIALS]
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
    with mock.patch.object(sys, "argv", ["command", *arguments]), mock.patch.dict(os.environ):
        entry_point()


@pytest.fixture
def command():
    return partial(call_command, train)


@pytest.fixture
def run(command):
    def call(*arguments, folder=RUN):
        command(*SMALL, f"output_dir={folder}", *arguments)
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
