import json
import logging
import sys
from pathlib import Path

import pytest
from hydra.core.global_hydra import GlobalHydra

from automodel.cli.main import train

SMALL = ["model.width=16", "recipe.epochs=2", "imputation.imputer.epochs=1", "trainer.accelerator=cpu"]
RUN = Path("run")


@pytest.fixture(autouse=True)
def _messages_restored():
    yield
    log = logging.getLogger("automodel")
    log.handlers, log.propagate = [], True


@pytest.fixture
def command(monkeypatch):
    monkeypatch.setenv("HYDRA_FULL_ERROR", "0")

    def call(*arguments):
        GlobalHydra.instance().clear()
        monkeypatch.setattr(sys, "argv", ["train.py", *arguments])
        train()

    return call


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
