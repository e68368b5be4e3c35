"""The data and the model that a config describes."""

import hashlib
from collections.abc import Callable
from typing import Any

from automodel.data.splits import DataSplits
from automodel.errors import check_integer, check_number
from automodel.fitting.rows import read_rows
from automodel.runs.own_datasets import as_splits
from automodel.runs.settings import Config
from automodel.runs.targets import bind, model_function


def load_data(config: Config) -> DataSplits:
    """The training, validation and test rows."""
    options, offered = dict(config.data), {"seed": config.seed}
    if "size" in options and "path" not in options:
        offered["size"] = options.pop("size")  # A pretrained model sets it, and not all data can follow.
    train_size, val_size, label_noise = (options.pop(key, None) for key in ("train_size", "val_size", "label_noise"))
    splits = as_splits(bind("data", options, offered)())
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
    return splits


def content_digest(splits: DataSplits) -> str:
    """A hash of the data, so that a run is never resumed on other data."""
    parts, source = [read_rows(dataset, "data").fingerprint for dataset in (splits.train, splits.test)], splits.source
    digest = hashlib.sha256(repr((parts, source.target, list(source.class_names), list(source.feature_names))).encode())
    if splits.weights is not None:
        digest.update(splits.weights.tobytes())
    return digest.hexdigest()[:16]


def model_builder(config: Config, splits: DataSplits) -> Callable[..., Any]:
    """A function that builds a new model."""
    return model_function(architecture(config, splits))


def architecture(config: Config, splits: DataSplits) -> dict[str, Any]:
    """The model's function and all its arguments, as plain values."""
    dropout = {"dropout": config.method["rate"]} if config.method["name"] == "dropout" else {}
    # The ensemble's keys say how it is fitted. Its stored arrays carry their own sizes.
    model = {"_target_": config.model["_target_"]} if config.uses_ensemble else config.model
    return {**model, **dropout, "input_shape": list(splits.input_shape), "outputs": splits.classes}
