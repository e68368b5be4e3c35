"""The entry points. They import torch only once there is a run to do, so that help and mistakes answer at once."""

import os
import sys
from functools import partial
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from automodel.cli.config import CONFIG_NAME, given_keys, read_config, refuse_hidden_configs, register_resolvers
from automodel.cli.console import fail, show_messages, without_collections
from automodel.cli.overrides import explain, open_keys, quote_names
from automodel.cli.predict import predict as predict  # Installed commands look for it here.
from automodel.cli.stopping import stoppable
from automodel.errors import AutomodelError
from automodel.locations import CONFIG_MODULE
from automodel.runs.targets import make_importable


def train() -> None:
    """The command `automodel-train`."""
    register_resolvers()
    sys.argv[1:] = open_keys(quote_names(sys.argv[1:]))
    # Hydra then raises, where it would print a message of its own and exit.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    show_messages()
    try:
        with stoppable("What is finished is kept, and the same command resumes the run."):
            _run()
    except (HydraException, OverrideParseException, OmegaConfBaseException) as error:
        fail(explain(error, sys.argv[1:]))


@hydra.main(config_path=f"pkg://{CONFIG_MODULE}", config_name=CONFIG_NAME, version_base="1.3")
def _run(raw: DictConfig) -> None:
    try:
        about = HydraConfig.get()
        job = read_config(raw, about.mode == RunMode.MULTIRUN, about.overrides.task)
        folders = [Path(source.path) for source in about.runtime.config_sources if source.schema == "file"]
        refuse_hidden_configs(folders)
        make_importable([Path.cwd(), *folders])

        with without_collections():
            from automodel.cli.unused import unused_options
            from automodel.runs.run import run

        run(job, partial(unused_options, given_keys(about.overrides.task)))
    except (AutomodelError, OSError) as error:
        fail(str(error))
