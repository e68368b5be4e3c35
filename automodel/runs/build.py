"""The data, the model and the phases of training that a config describes."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import lightning.pytorch as L
from platformdirs import user_cache_path

from automodel.data.splits import DataSplits
from automodel.errors import check_integer, check_number
from automodel.networks.baselines import FixedPenalty, KeepBestEpoch
from automodel.networks.callback.callback import AMCallback
from automodel.networks.callback.isolation import forked_randomness
from automodel.networks.callback.selection import is_anything, is_matrix
from automodel.networks.datamodule import AMDataModule
from automodel.networks.module import AMModule
from automodel.networks.plain_data import PlainDataModule
from automodel.networks.plain_module import PlainModule
from automodel.networks.rows import read_rows
from automodel.networks.schedule import default_epochs
from automodel.networks.tasks import TASKS
from automodel.runs.own_datasets import as_splits
from automodel.runs.settings import Config
from automodel.runs.targets import bind, model_function
from automodel.seeds import derive_seed


@dataclass(frozen=True)
class Phase:
    """One call of `Trainer.fit`. `name` is that of its checkpoint."""

    name: str
    title: str
    epochs: int
    module: PlainModule
    data: PlainDataModule
    callbacks: list[L.Callback]


def load_data(config: Config) -> DataSplits:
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
    parts = [read_rows(dataset, "data").fingerprint for dataset in (splits.train, splits.test)]
    digest = hashlib.sha256(f"({parts!r}, {splits.source.fingerprint}, {splits.places.to_numpy().tolist()!r})".encode())
    if splits.weights is not None:
        digest.update(splits.weights.tobytes())
    return digest.hexdigest()[:16]


def build_phases(config: Config, splits: DataSplits) -> list[Phase]:
    recipe, method = config.recipe, config.method
    with forked_randomness(derive_seed(config.seed, "model")):
        model = model_builder(config, splits)()
    sets: dict[str, Any] = {
        "val": splits.val,
        "test": splits.test,
        "batch_size": recipe.batch_size,
        "seed": config.seed,
    }
    plain_data = PlainDataModule(splits.train, **sets)
    epochs = config.trainer.get("max_epochs", recipe.epochs)
    if epochs is None:
        epochs = default_epochs(len(splits.train), recipe.batch_size)
    check_integer("recipe.epochs", epochs, 1)
    schedule: dict[str, Any] = {
        "task": splits.task,
        "lr": recipe.lr,
        "momentum": recipe.momentum,
        "lr_decay": recipe.lr_decay,
    }
    params = is_anything if recipe.biases else is_matrix

    if method["name"] != "am":
        callbacks: list[L.Callback] = []
        if method["name"] in ("l1", "l2"):
            callbacks.append(FixedPenalty(method["name"], method["strength"], params))
        if method["name"] == "early_stopping":
            callbacks.append(KeepBestEpoch(f"val_{TASKS[splits.task].score_name}", method["patience"]))
        final = Phase("last", "Training", epochs, PlainModule(model, **schedule), plain_data, callbacks)
        if recipe.warmup is None:
            return [final]
        # The final phase's small learning rate presumes a warm start, so a baseline gets one too, under its penalty.
        penalties = [callback for callback in callbacks if isinstance(callback, FixedPenalty)]
        return [_warmup(config, final, PlainModule, list(penalties)), final]

    learn = partial(
        AMCallback, every=recipe.every, params=params, initial_strength=recipe.initial_strength, floor=recipe.floor
    )
    callback = learn(penalty=method["penalty"], per=method["per"], rule=method["rule"], lr=recipe.strength_lr)
    final = Phase("last", "Estimation", epochs, AMModule(model, **schedule), _am_data(config, splits, sets), [callback])
    if recipe.warmup is None:
        return [final]
    first = learn(penalty="l1", per="weight", rule="adam", lr=recipe.warmup.strength_lr)
    return [_warmup(config, replace(final, data=plain_data), AMModule, [first]), final]


def _warmup(config: Config, final: Phase, kind: type[PlainModule], callbacks: list[L.Callback]) -> Phase:
    warmup = config.recipe.warmup
    assert warmup is not None
    check_integer("recipe.warmup.epochs", warmup.epochs, 1)
    module = kind(
        final.module.model, final.module.task, lr=warmup.lr, momentum=config.recipe.momentum, lr_decay=warmup.lr_decay
    )
    return Phase("warmup", "Warm-up", config.trainer.get("max_epochs", warmup.epochs), module, final.data, callbacks)


def _am_data(config: Config, splits: DataSplits, sets: dict[str, Any]) -> AMDataModule:
    options = dict(vars(config.imputation))
    model_fn = model_function({**architecture(config, splits), **options.pop("model")})
    options["cache_dir"] = options["cache_dir"] or user_cache_path("automodel") / "imputation"
    data = AMDataModule(splits.train, model_fn, task=splits.task, groups=splits.groups, **sets, **options)
    data.keeps_imputers = True
    return data


def model_builder(config: Config, splits: DataSplits) -> Callable[..., Any]:
    return model_function(architecture(config, splits))


def architecture(config: Config, splits: DataSplits) -> dict[str, Any]:
    dropout = {"dropout": config.method["rate"]} if config.method["name"] == "dropout" else {}
    return {**config.model, **dropout, "input_shape": list(splits.input_shape), "outputs": splits.classes}
