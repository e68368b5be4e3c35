"""The functions that a config names by `_target_`, and the user's own folders of code."""

import inspect
import sys
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from automodel.errors import InputError, unknown

SHAPE_KEYS = ("input_shape", "outputs")


def make_importable(folders: Iterable[Path]) -> None:
    """Last on the path, so that no file there takes the place of an installed package."""
    sys.path += [str(folder) for folder in folders if str(folder) not in sys.path]


def model_function(architecture: Mapping[str, Any]) -> Callable[..., Any]:
    """The function that builds a model of this architecture."""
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
        function = resolve_name(str(target))
        signature = inspect.signature(function)
    except (ImportError, ValueError, AttributeError, TypeError) as error:
        raise InputError(
            f"{section}._target_={target!r} names no function or class that can be imported "
            f"({error}). Put its module in the working folder, or install it."
        ) from error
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
