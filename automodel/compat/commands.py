"""Commands for `experiment=table` from before the ensemble had keys of its own, or was the default at all."""

import logging
import sys
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from automodel.defaults import ENSEMBLE, IMPUTATION, METHOD, MLP, RECIPE
from automodel.runs.settings import Config, flatten

log = logging.getLogger(__name__)

NETWORK_SECTIONS = ("method", "recipe", "imputation", "trainer")
DEFAULTS = flatten({"method": METHOD, "recipe": RECIPE, "imputation": IMPUTATION})
# The keys that set the ensemble's networks too. Of several, the first counts.
ENSEMBLE_ALIASES = {
    "model.epochs": ("trainer.max_epochs", "recipe.epochs", "imputation.imputer.epochs"),
    "model.lr": ("recipe.lr", "imputation.imputer.lr"),
    "model.batch_size": ("recipe.batch_size",),
    "model.penalty": ("method.penalty",),
}
SHARED = {"imputation.folds", "imputation.n_jobs", "imputation.scheduler", "trainer.enable_progress_bar"}
# The values at which the ensemble does as it is told. On a Mac, "gpu" is not CUDA.
MET_AT: dict[str, list[Any]] = {
    "imputation.rounds": [1],
    "trainer.accelerator": ["auto", "cpu", "cuda", *["gpu"] * (sys.platform != "darwin")],
}
# These allow a run to be faster, or say what it logs. They do not ask for another model.
WITHOUT_EFFECT = {
    "imputation.cache_dir",
    *("trainer.precision", "trainer.devices", "trainer.deterministic", "trainer.benchmark"),
    *("trainer.log_every_n_steps", "trainer.enable_model_summary"),
}


def translated(config: Config, given: Sequence[str]) -> Config:
    """The settings as they are written today. `given` are the keys that the user typed."""
    if not config.uses_ensemble:
        # A `_target_` that is put in the ensemble's place gets the MLP's keys.
        return replace(config, model=_mlp(config, given)) if config.model.keys() >= ENSEMBLE.keys() else config
    values = flatten({name: section for name, section in asdict(config).items() if name in NETWORK_SECTIONS})
    changed = {key: value for key, value in values.items() if value != DEFAULTS.get(key)}
    if others := [f"{key}={value}" for key, value in changed.items() if not _ensemble_takes(key, value)]:
        groups = [item.replace(".name=", "=") for item in others if item.startswith(("method.name=", "recipe.name="))]
        return with_single_network(config, ", ".join(groups or others), given)
    model = dict(config.model)
    for key, aliases in ENSEMBLE_ALIASES.items():
        found = [values[alias] for alias in aliases if alias in (*changed, *given) and values.get(alias) is not None]
        if found and key not in given:
            model[key.removeprefix("model.")] = found[0]
    return replace(config, model=model)


def ensemble_follows(key: str) -> bool:
    """Whether the key is no single network's alone."""
    of_network = key.startswith(tuple(f"{section}." for section in NETWORK_SECTIONS))
    return not of_network or key in SHARED or key in MET_AT or any(key in keys for keys in ENSEMBLE_ALIASES.values())


def with_single_network(config: Config, reason: str, given: Sequence[str] = ()) -> Config:
    """The same run with `model=mlp` in the place of the ensemble."""
    log.info("Training a single network (model=mlp), since the ensemble does not take %s.", reason)
    return replace(config, model=_mlp(config, given))


def _ensemble_takes(key: str, value: Any) -> bool:
    return value in MET_AT[key] if key in MET_AT else ensemble_follows(key) or key in WITHOUT_EFFECT


def _mlp(config: Config, given: Sequence[str]) -> dict[str, Any]:
    def is_users(key: str, value: Any) -> bool:
        return f"model.{key}" in given or value != ENSEMBLE.get(key)

    return MLP | {key: value for key, value in config.model.items() if is_users(key, value)}
