"""The command line's runs, from inside a script."""

from collections.abc import Sequence

from hydra import compose, initialize_config_module

from automodel.cli.config import CONFIG_NAME, read_config, register_resolvers
from automodel.cli.overrides import open_keys, quote_names
from automodel.locations import CONFIG_MODULE
from automodel.runs.settings import Job


def compose_job(overrides: Sequence[str]) -> Job:
    register_resolvers()
    with initialize_config_module(CONFIG_MODULE, version_base="1.3"):
        arguments = open_keys(quote_names([*overrides, "trainer.enable_progress_bar=false"]))
        return read_config(compose(CONFIG_NAME, arguments), overrides=arguments)
