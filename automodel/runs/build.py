"""The data and the model that a config describes."""

import hashlib
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from automodel.data.splits import DataSplits
from automodel.data.tables.opening import RAW_TEXT
from automodel.errors import InputError, check_integer, check_number
from automodel.fitting.rows import read_rows
from automodel.imputation.times import time_ranks
from automodel.runs.own_datasets import as_splits
from automodel.runs.settings import PATH_KEYS, Config
from automodel.runs.targets import bind, model_function


def load_data(config: Config) -> DataSplits:
    """The training, validation and test rows."""
    options = dict(config.data)
    offered: dict[str, Any] = {"seed": config.seed}
    if "size" in options and "path" not in options:
        offered["size"] = options.pop("size")  # A pretrained model sets it, and not all data can follow.
    train_size, val_size, label_noise = (options.pop(key, None) for key in ("train_size", "val_size", "label_noise"))
    if config.uses_heads:  # An encoder reads texts itself, and was trained on images that were resized this way.
        offered |= {"conventions": RAW_TEXT} if "texts" in options else {"resample": "bicubic"}
    splits = as_splits(bind("data", options, offered)())
    if splits.order is not None and config.imputation.bootstrap:
        raise InputError("data.order cannot go with imputation.bootstrap, which ignores time. Leave one out.")
    if train_size is not None:
        splits = splits.subsample(train_size, config.seed)
    # Before the validation rows are taken, since a user with wrong labels has no clean ones to validate on.
    splits = splits.add_label_noise(label_noise or 0.0, config.seed)
    if val_size is None and config.method["name"] == "early_stopping":
        check_number("method.val_share", config.method["val_share"], positive=True, below=1)
        val_size = max(1, round(config.method["val_share"] * len(splits.train)))
    if val_size is not None:
        check_integer("data.val_size", val_size, 1)
        splits = splits.hold_out(val_size, config.seed)
    if splits.order is not None:
        time_ranks(splits.order, len(splits.train))  # Too few times are refused before there is a folder.
    return splits


def described(config: Config, splits: DataSplits) -> dict[str, Any]:
    """The settings as config.yaml holds them: with a hash of the data, so that no run is resumed on other data."""
    values = asdict(config)
    if splits.source.inputs.get("kind") != "pixels":  # The built-in sets have checksums.
        values["data"]["content"] = hashlib.sha256(repr(_content(config, splits)).encode()).hexdigest()[:16]
    return values


def _content(config: Config, splits: DataSplits) -> list[Any]:
    paths = [Path(str(path)).expanduser() for key in PATH_KEYS if (path := config.data.get(key))]
    # A table's bytes are the same on every machine and in every release, which its encoding need not be.
    if str(config.data["_target_"]).startswith("automodel.") and paths and all(map(Path.is_file, paths)):
        return [hashlib.sha256(path.read_bytes()).hexdigest() for path in paths]
    rows = [read_rows(dataset, "data").fingerprint for dataset in (splits.train, splits.test)]
    names = [splits.source.target, *splits.source.class_names, *splits.source.feature_names]
    weights, order = (None if values is None else values.tolist() for values in (splits.weights, splits.order))
    return [rows, names, weights] + ([] if order is None else [order])


def model_builder(config: Config, splits: DataSplits) -> Callable[..., Any]:
    """A function that builds a new model."""
    return model_function(architecture(config, splits))


def architecture(config: Config, splits: DataSplits) -> dict[str, Any]:
    """The model's function and all its arguments, as plain values."""
    dropout = {"dropout": config.method["rate"]} if config.method["name"] == "dropout" else {}
    # The ensemble's keys say how it is fitted. Its stored arrays carry their own sizes.
    model = {"_target_": config.model["_target_"]} if config.uses_ensemble else config.model
    if "backbone_rate" in model:  # It says how a backbone is trained. The backbone itself needs the inputs' scale.
        scale = [splits.source.inputs.get(key) for key in ("mean", "std")]
        model = {key: value for key, value in model.items() if key != "backbone_rate"}
        model["pixels"] = None if None in scale else scale
    return {**model, **dropout, "input_shape": list(splits.input_shape), "outputs": splits.classes}
