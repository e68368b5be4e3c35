"""The composed config, checked against a schema and turned into plain Python values."""

import hashlib
import json
from dataclasses import asdict, dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Any, cast

from omegaconf import MISSING, DictConfig, OmegaConf
from omegaconf.errors import ConfigKeyError, OmegaConfBaseException

from automodel.errors import InputError, check_choice, check_integer

CONFIG_MODULE, CONFIG_NAME = "automodel.configs", "train"

METHOD_KEYS = {
    "am": ("penalty", "per", "rule"),
    "plain": (),
    "l1": ("strength",),
    "l2": ("strength",),
    "dropout": ("rate",),
    "early_stopping": ("val_share", "patience"),
}

# These change where and how fast a run goes, but not its result, so a run may be resumed with other values.
INCIDENTAL = {
    "data": ("root", "mirrors", "timeout"),
    "imputation": ("cache_dir", "n_jobs", "scheduler"),
    "trainer": ("enable_progress_bar", "enable_model_summary", "log_every_n_steps"),
}


@dataclass
class Warmup:
    epochs: int = MISSING
    lr: float = MISSING
    lr_decay: float | None = MISSING
    strength_lr: float | None = MISSING


@dataclass
class Recipe:
    name: str = MISSING
    batch_size: int = MISSING
    epochs: int | None = MISSING
    lr: float = MISSING
    momentum: float = MISSING
    lr_decay: float | None = MISSING
    biases: bool = MISSING
    every: int = MISSING
    strength_lr: float | None = MISSING
    initial_strength: float = MISSING
    floor: float | None = MISSING
    warmup: Warmup | None = MISSING


@dataclass
class ImputationConfig:
    rounds: int = MISSING
    folds: int = MISSING
    ratios: list[float] = MISSING
    future: str = MISSING
    bootstrap: bool = MISSING
    cache_dir: str | None = MISSING
    n_jobs: int = MISSING
    scheduler: str | None = MISSING
    model: dict[str, Any] = MISSING
    imputer: dict[str, Any] = MISSING


@dataclass
class Config:
    seed: int = MISSING
    output_dir: str | None = MISSING
    data: dict[str, Any] = MISSING
    model: dict[str, Any] = MISSING
    method: dict[str, Any] = MISSING
    trainer: dict[str, Any] = MISSING
    recipe: Recipe = field(default_factory=Recipe)
    imputation: ImputationConfig = field(default_factory=ImputationConfig)


@dataclass
class Job:
    config: Config
    folder: Path
    in_sweep: bool


def register_resolvers() -> None:
    OmegaConf.register_new_resolver("first_given", lambda value, fallback: str(value or fallback), replace=True)
    OmegaConf.register_new_resolver(
        "if_fast", lambda name, fast, other: fast if name == "fast" else other, replace=True
    )
    OmegaConf.register_new_resolver("paper_strength_lr", lambda per: 1e-5 if per == "weight" else 1e-4, replace=True)


def read_config(raw: DictConfig, sweep: bool = False) -> Job:
    try:
        merged = OmegaConf.merge(OmegaConf.structured(Config), OmegaConf.to_container(raw, resolve=True))
        config = cast(Config, OmegaConf.to_object(merged))
    except OmegaConfBaseException as error:
        if isinstance(error, ConfigKeyError) and is_dataclass(error.object_type):
            valid = ", ".join(item.name for item in fields(error.object_type))
            raise InputError(f"Unknown key {error.full_key!r}. Valid ones beside it are: {valid}.") from error
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}.") from error
    check_integer("seed", config.seed, 0)
    check_choice("method.name", config.method.get("name"), METHOD_KEYS)
    for key in config.method:
        check_choice("method key", key, ("name", *METHOD_KEYS[config.method["name"]]))

    digest = hashlib.sha256(json.dumps(settings(asdict(config)), sort_keys=True).encode()).hexdigest()[:8]
    data = (
        config.data.get("name")
        or Path(str(config.data.get("path") or "")).stem
        or str(config.data.get("_target_")).rpartition(".")[2]
    )
    name = f"{data}-{config.method['name']}-{digest}"
    base = Path(config.output_dir or "runs").expanduser()
    return Job(config, base if config.output_dir and not sweep else base / name, sweep)


def settings(config: dict[str, Any]) -> dict[str, Any]:
    """What decides a run's result, by dotted key."""
    incidental = {f"{section}.{key}" for section, keys in INCIDENTAL.items() for key in keys} | {"output_dir"}
    return {key: value for key, value in _flatten(config).items() if key not in incidental}


def _flatten(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        flat |= _flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat
