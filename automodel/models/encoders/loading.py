"""An encoder from its name."""

import os
from collections.abc import Mapping
from pathlib import PureWindowsPath
from typing import Any

import torch

from automodel.errors import AutomodelError, InputError, check_integer
from automodel.models.encoders import images
from automodel.models.encoders.base import Encoder, load_transformer
from automodel.models.encoders.source import PRESETS, Source, locate
from automodel.models.encoders.texts import TextEncoder
from automodel.models.ensemble.precision import without_autocast

Name = str | os.PathLike[str]


def load_encoder(
    name: Name, revision: str | None = None, size: int | None = None, *, kind: str | None = None, download: bool = True
) -> Encoder:
    """From a name in configs/encoder, a model hub's name or a folder. `kind` is what it must take, if that is known."""
    if not isinstance(name, str | os.PathLike) or not name or name == "none":
        raise InputError(f"encoder={name!r} is no model. Give one of {_presets()}, a model hub's name or a folder.")
    if size is not None:
        check_integer("encoder.size", size, 1)
    if name in PRESETS:
        name, size = PRESETS[str(name)]["name"], size or PRESETS[str(name)]["size"]
    source = locate(os.fspath(name), revision, download=download)
    try:
        # Building a model draws random weights, which must not move the caller's generator.
        with torch.random.fork_rng(devices=[]), torch.device("cpu"), without_autocast():
            encoder = _build(source, size, kind)
    except AutomodelError:
        raise
    except Exception as error:  # Each library, and each kind of file, fails in ways of its own.
        reason = str(error).strip().partition("\n")[0].rstrip(".")
        raise InputError(
            f"Cannot load the encoder {source.name}: {reason}. Give a model for images or text that timm or "
            f"transformers knows; code that comes with a model is never run. If {source.folder} is damaged, replace it."
        ) from error
    if kind not in (None, encoder.kind):
        raise InputError(f"The encoder {source.name} is for {encoder.kind}, and not for {kind}. Choose another.")
    return encoder.eval()


def load_stored_encoder(description: Mapping[str, Any], kind: str, given: Name | None = None) -> Encoder:
    """The encoder that a stored model names, or the user's own copy of it.

    A stored file may come from anyone, so it can have only this package's own choices downloaded.
    """
    name, revision, size = (description[key] for key in ("name", "revision", "size"))
    if given is not None:
        # A folder's revision is a hash of its files, which a hub's commit cannot be compared with.
        same_origin = os.path.isdir(given) == os.path.isabs(name)  # noqa: PTH112, PTH117
        return load_encoder(given, revision if same_origin else None, size, kind=kind)
    ours = name in [preset["name"] for preset in PRESETS.values()] and str(revision).isalnum()
    try:
        if PureWindowsPath(name).drive.startswith("\\\\"):
            raise InputError(f"The encoder {name} is on another machine.")
        return load_encoder(name, revision, size, kind=kind, download=ours)
    except InputError as error:
        raise InputError(
            f"{error} A stored model never chooses what is fetched. If you trust this encoder, or have moved it, "
            f"name it yourself: encoder={name} for predict.py, or Predictor(run, encoder=...)."
        ) from error


def _build(source: Source, size: int | None, kind: str | None) -> Encoder:
    if "architecture" in source.settings("config.json"):
        return images.from_timm(source, size)
    model, pooler_trained = load_transformer(source)
    if model.main_input_name == "pixel_values" or (hasattr(model, "vision_model") and kind != "text"):
        return images.from_transformers(source, model, pooler_trained, size)
    return TextEncoder(source, getattr(model, "text_model", model), size)


def _presets() -> str:
    return ", ".join(name for name, preset in PRESETS.items() if preset["name"])
