"""Recognising a run folder of an earlier release, whose command has since been given other defaults and keys."""

import copy
import hashlib
import logging
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from automodel.compat.commands import DEFAULTS, ensemble_follows
from automodel.defaults import MLP
from automodel.errors import InputError
from automodel.files import read_versioned
from automodel.runs.settings import CONFIG, RUN_VERSION, Config, Job, check_same_settings, flatten, settings

if TYPE_CHECKING:
    from automodel.data.splits import DataSplits

log = logging.getLogger(__name__)

# The keys that a version lacked, with the values that do what it did. Any other new key keeps today's default.
LACKED = {1: {"imputation.future_weight": 0.0, "imputation.multiples": None, "imputation.inputs": "observed"}, 2: {}}
# The imputers' settings in both versions, in the order in which a cache's key spelt them.
FORMER_IMPUTER = {"epochs": None, "lr": 0.03, "momentum": 0.9, "lr_decay": None, "penalty": "l1", "per": "weight"}
FORMER_IMPUTER |= {"rule": "mean", "every": 4, "strength_lr": None, "initial_strength": 0.0, "floor": None}
FORMER_IMPUTER |= {"biases": False}
# For each version and recipe, the defaults that have changed since. Some depended on the experiment.
_FAST: dict[str, list[Any]] = {
    "recipe.every": [16],
    "imputation.ratios": [[1.0], [2.0]],
    "imputation.future_weight": [0.7],
    "imputation.multiples": [[0.0, 0.3, 1.0]],
    **{f"imputation.imputer.{key}": [value] for key, value in FORMER_IMPUTER.items()},
}
FORMER_DEFAULTS: dict[tuple[int, str], dict[str, Any]] = {
    (2, "fast"): _FAST,
    (1, "fast"): _FAST | {"recipe.every": [8]} | {key: [value] for key, value in LACKED[1].items()},
    (1, "paper"): {"imputation.folds": [5], "imputation.ratios": [[2.0]]}
    | {"recipe.batch_size": [16], "recipe.epochs": [15], "recipe.lr": [0.03], "recipe.momentum": [0.9]},
}
FORMER_FIELDS = ("title", "inputs", "class_names", "target", "notes", "feature_names")  # of a Source
# A checkpoint needs the inputs that it was trained on, and the hash of the data is theirs too.
FORMER_READERS = {
    "automodel.data.tables.load.load_table": "automodel.compat.tables.load_table_as_before",
    "automodel.data.images.load_images": "automodel.compat.tables.load_images_as_before",
}


def follow_earlier_release(job: Job, given: Sequence[str]) -> Job:
    """If an earlier release began a run with this command, the job with that run's folder and settings.

    `given` are the keys that the user typed.
    """
    folders = [job.folder] if job.is_named else job.folder.parent.glob(f"*-{job.config.method['name']}-*")
    runs = []
    for folder in folders:
        with suppress(InputError, OSError):  # If it is this run's own, the folder's checks say what is wrong with it.
            stored = read_versioned(folder / CONFIG, yaml.safe_load, RUN_VERSION)
            if job.is_named or flatten(stored).get("data.path") == job.config.data.get("path"):
                runs.append((stored.pop("version"), folder, settings(stored)))
    for version, folder, stored in sorted((run for run in runs if run[0] < RUN_VERSION), reverse=True):
        theirs = LACKED[version] | {key: value for key, value in stored.items() if key != "data.content"}
        config = _with_former_defaults(job.config, given, theirs, version)
        ours = settings(asdict(config))
        chosen = {*given} - {key.partition(".")[0] for key in theirs}  # keys, and groups that are new
        added = {
            key: value
            for key, value in ours.items()
            if key not in theirs and not (value and {key, key.partition(".")[0]} & chosen)
        }
        if job.is_named or theirs | added == ours:
            check_same_settings(folder, theirs | added, ours)
            log.info("%s is from an earlier release, and keeps that release's settings.", folder)
            config.data["_target_"] = FORMER_READERS.get(config.data["_target_"], config.data["_target_"])
            return replace(job, config=config, folder=folder)
    return job


def _with_former_defaults(config: Config, given: Sequence[str], theirs: dict[str, Any], version: int) -> Config:
    config = copy.deepcopy(config)
    # Version 1 had no ensemble, and version 2 left it for other data than a table, and for any key that it ignored.
    is_table = str(config.data.get("_target_")).endswith("load_table")
    was_mlp = version == 1 or not is_table or not all(map(ensemble_follows, set(given) - {"imputation.cache_dir"}))
    if config.uses_ensemble and theirs.get("model._target_") == MLP["_target_"] and was_mlp:
        config.model = MLP | {key: value for key, value in config.model.items() if f"model.{key}" in given}
    if "backbone_rate" in config.model and "model.backbone_rate" not in given:
        # A backbone was trained as any other network, on smaller images and for longer.
        del config.model["backbone_rate"]
        if "data.size" not in given and theirs.get("data.size") == 64:
            config.data["size"] = 64
        if "recipe.epochs" not in given and theirs.get("recipe.epochs") == 15:
            config.recipe.epochs = 15
    ours = settings(asdict(config))
    for key, former in FORMER_DEFAULTS.get((version, config.recipe.name), {}).items():
        is_default = key not in given and (config.recipe.name == "paper" or ours.get(key) == DEFAULTS.get(key))
        if is_default and key in theirs and theirs[key] in former:
            *sections, name = key.split(".")
            reduce(lambda fields, section: _fields(fields[section]), sections, vars(config))[name] = theirs[key]
    return config


def _fields(section: Any) -> dict[str, Any]:
    return section if isinstance(section, dict) else vars(section)


def upgraded(stored: dict[str, Any], ours: dict[str, Any], splits: "DataSplits") -> dict[str, Any]:
    """A config.yaml's settings in today's form. An old one's are `ours` by now, so only its data may differ."""
    if stored.pop("version") == RUN_VERSION:
        return stored
    content = stored["data"].get("content")
    if content is None or content == _former_digest(splits, stored["data"], ours["data"]):
        return ours
    return ours | {"data": ours["data"] | {"content": content}}


def _former_digest(splits: "DataSplits", theirs: dict[str, Any], ours: dict[str, Any]) -> str:
    """It covered the data's path, so that is spelt as it was then."""
    from automodel.fitting.rows import read_rows

    source, places = splits.source, splits.places.to_numpy().tolist()
    if theirs.get("path") != ours.get("path"):
        then, now = (Path(str(data.get("path"))).expanduser() for data in (theirs, ours))
        source = replace(source, title=then.name)
        if source.inputs.get("kind") == "images":
            places = [[str(then / os.path.relpath(path, now))] for (path,) in places]
    parts = [read_rows(dataset, "data").fingerprint for dataset in (splits.train, splits.test)]
    inputs = {key: value for key, value in source.inputs.items() if key not in ("ranges", "layout", "rules")}
    fields = vars(source) | {"inputs": inputs}
    spelt = ", ".join(f"{name}={fields[name]!r}" for name in FORMER_FIELDS)
    digest = hashlib.sha256(f"({parts!r}, Source({spelt}), {places!r})".encode())
    digest.update(b"" if splits.weights is None else splits.weights.tobytes())
    return digest.hexdigest()[:16]
