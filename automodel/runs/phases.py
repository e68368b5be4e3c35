"""The phases of a network's training that a config describes."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import lightning.pytorch as L
from platformdirs import user_cache_path

from automodel.data.splits import DataSplits
from automodel.errors import check_integer
from automodel.fitting.parameters import is_anything, is_matrix
from automodel.fitting.randomness import forked_randomness
from automodel.fitting.schedule import default_epochs
from automodel.fitting.tasks import TASKS
from automodel.integrations.lightning.baselines import FixedPenalty, KeepBestEpoch
from automodel.integrations.lightning.callback.callback import AMCallback
from automodel.integrations.lightning.datamodule import AMDataModule
from automodel.integrations.lightning.module import AMModule
from automodel.integrations.lightning.plain_data import PlainDataModule
from automodel.integrations.lightning.plain_module import PlainModule
from automodel.models.encoders.base import Encoder
from automodel.runs.build import architecture, model_builder
from automodel.runs.encoders import training_photos
from automodel.runs.settings import Config
from automodel.runs.targets import model_function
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


def build_phases(
    config: Config, splits: DataSplits, tuned: type[AMModule] | None = None, encoder: Encoder | None = None
) -> list[Phase]:
    """The final fit, after a warm-up if the recipe has one. A `tuned` kind of module gets no imputers."""
    recipe, method = config.recipe, config.method
    with forked_randomness(derive_seed(config.seed, "model")):
        model = model_builder(config, splits)()
    sets: dict[str, Any] = {
        "val": splits.val,
        "test": splits.test,
        "batch_size": recipe.batch_size,
        "seed": config.seed,
        "weights": splits.weights,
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
    if tuned is not None:
        return [Phase("last", "Fine-tuning", epochs, tuned(model, **schedule), plain_data, [callback])]
    data = _am_data(config, splits, sets, encoder)
    final = Phase("last", "Estimation", epochs, AMModule(model, **schedule), data, [callback])
    if recipe.warmup is None:
        return [final]
    floor = recipe.floor or 0.0  # Given, so that the warm-up does not steer by the validation rows.
    first = learn(penalty="l1", per="weight", rule="adam", lr=recipe.warmup.strength_lr, floor=floor)
    return [_warmup(config, replace(final, data=plain_data), AMModule, [first]), final]


def _warmup(config: Config, final: Phase, kind: type[PlainModule], callbacks: list[L.Callback]) -> Phase:
    warmup = config.recipe.warmup
    assert warmup is not None
    check_integer("recipe.warmup.epochs", warmup.epochs, 1)
    module = kind(
        final.module.model, final.module.task, lr=warmup.lr, momentum=config.recipe.momentum, lr_decay=warmup.lr_decay
    )
    return Phase("warmup", "Warm-up", config.trainer.get("max_epochs", warmup.epochs), module, final.data, callbacks)


def _am_data(config: Config, splits: DataSplits, sets: dict[str, Any], encoder: Encoder | None) -> AMDataModule:
    options = dict(vars(config.imputation))
    model_fn = model_function({**architecture(config, splits), **options.pop("model")})
    options["cache_dir"] = options["cache_dir"] or user_cache_path("automodel") / "imputation"
    options |= {"task": splits.task, "groups": splits.groups, "order": splits.order}
    data = AMDataModule(splits.train, model_fn, encoder=encoder, **sets, **options)
    data.keeps_imputers = True
    if encoder is not None and splits.source.inputs.get("kind") == "images":
        data.encoder_batches = partial(training_photos, splits, encoder.size)
    return data
