"""The entry points. They import torch only once there is a run to do, so that help and mistakes answer at once."""

import gc
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from automodel.cli.config import CONFIG_NAME, read_config, refuse_hidden_configs, register_resolvers
from automodel.cli.overrides import explain, open_trainer_keys, quote_names
from automodel.cli.predict import run_prediction
from automodel.errors import AutomodelError
from automodel.locations import CONFIG_MODULE
from automodel.runs.targets import make_importable

log = logging.getLogger("automodel")


def train() -> None:
    """The command `automodel-train`."""
    register_resolvers()
    sys.argv[1:] = open_trainer_keys(quote_names(sys.argv[1:]))
    # Hydra then raises, where it would print a message of its own and exit.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    _show_messages()
    try:
        _run()
    except (HydraException, OverrideParseException, OmegaConfBaseException) as error:
        _fail(explain(error, sys.argv[1:]))
    except KeyboardInterrupt:
        _fail("Interrupted. The same command resumes the run.", status=130)


@hydra.main(config_path=f"pkg://{CONFIG_MODULE}", config_name=CONFIG_NAME, version_base="1.3")
def _run(raw: DictConfig) -> None:
    try:
        about = HydraConfig.get()
        job = read_config(raw, about.mode == RunMode.MULTIRUN, about.overrides.task)
        folders = [Path(source.path) for source in about.runtime.config_sources if source.schema == "file"]
        refuse_hidden_configs(folders)
        make_importable([Path.cwd(), *folders])

        with _without_collections():
            from automodel.runs.run import run

        run(job)
    except (AutomodelError, OSError) as error:
        _fail(str(error))


def predict() -> None:
    """The command `automodel-predict`."""
    _show_messages()
    try:
        run_prediction(sys.argv[1:])
    except (AutomodelError, OSError) as error:
        _fail(str(error))


@contextmanager
def _without_collections() -> Iterator[None]:
    """Searching the libraries' objects for garbage, again and again as they load, takes a fifth of the start-up."""
    if "torch" in sys.modules:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _show_messages() -> None:
    if not log.handlers:
        log.addHandler(logging.StreamHandler())
        log.setLevel(logging.INFO)
        log.propagate = False


def _fail(message: str, status: int = 1) -> NoReturn:
    print(f"Error: {message}", file=sys.stderr)
    raise SystemExit(status)
