"""A run's settings, as plain Python values. `configs/` holds their defaults."""

import hashlib
import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Self

from automodel.defaults import ENSEMBLE, HEADS
from automodel.errors import InputError, check_choice, check_integer
from automodel.runs.network_settings import ImputationConfig, Recipe

RUN_VERSION = 3
CONFIG, METRICS = "config.yaml", "metrics.json"

METHOD_KEYS = {
    "am": ("penalty", "per", "rule"),
    "plain": (),
    "l1": ("strength",),
    "l2": ("strength",),
    "dropout": ("rate",),
    "early_stopping": ("val_share", "patience"),
}

PATH_KEYS = ("path", "test_path", "labels")  # of the data, which is known by its content
# These change where and how fast a run goes, but not its result, so a run may be resumed with other values.
INCIDENTAL = {
    "data": ("root", "mirrors", "timeout", *PATH_KEYS),
    "imputation": ("cache_dir", "n_jobs", "scheduler"),
    "trainer": ("enable_progress_bar", "enable_model_summary", "log_every_n_steps"),
}


@dataclass
class Config:
    """All of a run's settings. docs/command-line.md describes each."""

    seed: int
    output_dir: str | None
    data: dict[str, Any]
    model: dict[str, Any]
    method: dict[str, Any]
    trainer: dict[str, Any]
    recipe: Recipe
    imputation: ImputationConfig
    encoder: dict[str, Any]

    @property
    def uses_ensemble(self) -> bool:
        """Whether the model is the ensemble for tables."""
        return self.model.get("_target_") == ENSEMBLE["_target_"]

    @property
    def uses_heads(self) -> bool:
        """Whether the model is the heads on frozen features."""
        return self.model.get("_target_") == HEADS["_target_"]

    @property
    def fine_tunes(self) -> bool:
        """Whether a pretrained backbone starts under a head that is fitted to its frozen features."""
        is_wanted = self.model.get("backbone_rate") is not None and bool(self.model.get("pretrained"))
        return is_wanted and self.method["name"] == "am" and self.recipe.warmup is None

    @property
    def uses_encoder(self) -> bool:
        """Whether a pretrained encoder has a use: under the heads, or for the imputers of a model for images."""
        is_table = "texts" in self.data
        return self.uses_heads or (
            self.method["name"] == "am" and not is_table and not (self.uses_ensemble or self.fine_tunes)
        )


@dataclass
class Job:
    """A run to do: its settings, its folder, and whether it is one of a sweep."""

    config: Config
    folder: Path
    in_sweep: bool = False

    @classmethod
    def for_config(cls, config: Config, in_sweep: bool = False) -> Self:
        """Check the settings, and find the folder that belongs to them."""
        check_integer("seed", config.seed, 0)
        check_choice("method.name", config.method.get("name"), METHOD_KEYS)
        for key in config.method:
            check_choice("method key", key, ("name", *METHOD_KEYS[config.method["name"]]))
        base = Path(config.output_dir or "runs").expanduser()
        folder = base if config.output_dir and not in_sweep else base / folder_name(asdict(config))
        return cls(config, folder, in_sweep)

    @property
    def is_named(self) -> bool:
        """Whether the user chose the folder itself."""
        return bool(self.config.output_dir) and not self.in_sweep

    def located(self, described: dict[str, Any]) -> Self:
        """With its final folder, whose name needs the hash of the data in `described`. The file's name is no matter."""
        if self.is_named or (self.folder / CONFIG).exists():
            return self
        name = folder_name(described)
        same = sorted(self.folder.parent.glob(f"*-{name.rpartition('-')[2]}"))
        return replace(self, folder=same[0] if same else self.folder.with_name(name))


def folder_name(config: dict[str, Any]) -> str:
    """The data, the method, and a hash of all that decides the result."""
    digest = hashlib.sha256(json.dumps(settings(config), sort_keys=True).encode()).hexdigest()[:8]
    data = config["data"]
    name = data.get("name") or Path(str(data.get("path") or "")).stem or str(data.get("_target_")).rpartition(".")[2]
    return f"{name}-{config['method']['name']}-{digest}"


def settings(config: dict[str, Any]) -> dict[str, Any]:
    """What decides a run's result, by dotted key."""
    incidental = {f"{section}.{key}" for section, keys in INCIDENTAL.items() for key in keys} | {"output_dir"}
    return {key: value for key, value in flatten(config).items() if key not in incidental}


def check_same_settings(folder: Path, theirs: dict[str, Any], ours: dict[str, Any]) -> None:
    """Refuse a folder whose run has other `settings`, and list them."""
    if changed := [key for key in {**theirs, **ours} if theirs.get(key) != ours.get(key)]:
        lines = "".join(f"  {key}: {theirs.get(key)} there, {ours.get(key)} now\n" for key in changed)
        raise InputError(
            f"{folder} holds a run with other settings:\n{lines}"
            "Choose another output_dir, or delete that folder to start again."
        )


def flatten(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings by dotted key."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat
