"""The composed config, checked against a schema and turned into plain Python values."""

from collections.abc import Iterable, Sequence
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import cast

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import ConfigKeyError, OmegaConfBaseException

from automodel.compat.commands import translated
from automodel.compat.runs import follow_earlier_release
from automodel.errors import InputError
from automodel.locations import CONFIG_FOLDER
from automodel.runs.settings import Config, Job

CONFIG_NAME = "train"


def register_resolvers() -> None:
    """The functions that configs/ may call."""
    OmegaConf.register_new_resolver("first_given", lambda value, fallback: str(value or fallback), replace=True)
    OmegaConf.register_new_resolver(
        "if_fast", lambda name, fast, other: fast if name == "fast" else other, replace=True
    )
    OmegaConf.register_new_resolver("paper_strength_lr", lambda per: 1e-5 if per == "weight" else 1e-4, replace=True)


def read_config(raw: DictConfig, sweep: bool = False, overrides: Sequence[str] = ()) -> Job:
    """The job that a composed config describes. `overrides` are the arguments that the user gave."""
    try:
        merged = OmegaConf.merge(OmegaConf.structured(Config), OmegaConf.to_container(raw, resolve=True))
        config = cast(Config, OmegaConf.to_object(merged))
    except OmegaConfBaseException as error:
        if isinstance(error, ConfigKeyError) and is_dataclass(error.object_type):
            valid = ", ".join(item.name for item in fields(error.object_type))
            raise InputError(f"Unknown key {error.full_key!r}. Valid ones beside it are: {valid}.") from error
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}.") from error
    given = given_keys(overrides)
    if "encoder.name" in given and "encoder.size" not in given:
        config.encoder["size"] = None  # The size in an encoder's config suits that model, and not the one in its place.
    return follow_earlier_release(Job.for_config(translated(config, given), sweep), given)


def given_keys(overrides: Sequence[str]) -> list[str]:
    """The keys that these arguments set."""
    return [override.lstrip("+~").partition("=")[0] for override in overrides]


def refuse_hidden_configs(folders: Iterable[Path]) -> None:
    """Hydra would take the packaged file of the same name, and say nothing."""
    for folder in folders:
        for path in sorted(folder.glob("*/*.yaml")):
            if folder.resolve() != CONFIG_FOLDER.resolve() and (CONFIG_FOLDER / path.parent.name / path.name).is_file():
                raise InputError(f"{path} has the name of a built-in config, which would hide it. Rename it.")
