"""The functions that a config names by `_target_`, and the user's own folders of configs and code."""

import inspect
import sys
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

from hydra.utils import get_method

from automodel.cli.config import CONFIG_MODULE
from automodel.cli.overrides import unknown
from automodel.errors import InputError

SHAPE_KEYS = ("input_shape", "outputs")


def refuse_hidden_configs(folders: Iterable[Path]) -> None:
    """Hydra would take the packaged file of the same name, and say nothing."""
    packaged = files(CONFIG_MODULE)
    for folder in folders:
        for path in sorted(folder.glob("*/*.yaml")):
            if (packaged / path.parent.name / path.name).is_file():
                raise InputError(f"{path} has the name of a built-in config, which would hide it. Rename it.")


def make_importable(folders: Iterable[Path]) -> None:
    """Last on the path, so that no file there takes the place of an installed package."""
    sys.path += [str(folder) for folder in folders if str(folder) not in sys.path]


def model_function(architecture: Mapping[str, Any]) -> Callable[..., Any]:
    options = dict(architecture)
    offered = {key: options.pop(key) for key in SHAPE_KEYS if key in options}
    return bind("model", options, offered)


def bind(section: str, options: Mapping[str, Any], offered: Mapping[str, Any]) -> Callable[..., Any]:
    """The target with its options, and with what it takes of `offered`.

    Hydra's `instantiate` would wrap the function's own errors in one of its own.
    """
    options = dict(options)
    target = options.pop("_target_", None)
    try:
        function = get_method(target)
    except (ImportError, ValueError, AttributeError) as error:
        raise InputError(
            f"{section}._target_={target!r} names no function or class that can be imported "
            f"({error.__cause__ or error}). Put its module in the working folder, or install it."
        ) from error
    signature = inspect.signature(function)
    accepted = signature.parameters
    if not any(argument.kind is argument.VAR_KEYWORD for argument in accepted.values()):
        for key in options.keys() - accepted.keys():
            raise InputError(unknown(f"{section} key", key, accepted))
        offered = {key: value for key, value in offered.items() if key in accepted}
    options = {**offered, **options}
    try:
        signature.bind(**options)
    except TypeError as error:
        raise InputError(f"{target} cannot be called: {error}. Add it to the {section}'s config.") from error
    return partial(function, **options)
