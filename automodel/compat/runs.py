"""Recognising a run folder of format version 1, whose command has since been given other defaults."""

import logging
from dataclasses import asdict, replace
from typing import Any

import yaml

from automodel.errors import InputError
from automodel.files import read_versioned
from automodel.runs.settings import CONFIG, METRICS, RUN_VERSION, Job, settings

log = logging.getLogger(__name__)

# The keys that version 1 lacked, with the values that do what it did.
ADDED = {"imputation.future_weight": 0.0, "imputation.multiples": None, "imputation.inputs": "observed"}
ADDED_DATA = ("weight", "header", "texts", "not_missing", "labels", "target", "task")
MLP = {"_target_": "automodel.models.networks.fully_connected", "width": 128}


def follow_version_1(job: Job) -> Job:
    """The job with the first release's settings, if that began a run with the same command; else the job as it is."""
    named = bool(job.config.output_dir) and not job.in_sweep
    folders = [job.folder] if named else sorted(job.folder.parent.glob(f"*-{job.config.method['name']}-*"))
    if (not named and job.folder.exists()) or set(job.given) & set(ADDED):
        return job
    old = _with_old_defaults(job)
    improved = job.config.method["name"] == "am" and job.config.recipe.name != "paper"
    for folder in folders:
        # A finished run that the user did not name is left as it is, beside a new one by the better method.
        if not named and improved and (folder / METRICS).exists():
            continue
        try:
            stored = read_versioned(folder / CONFIG, yaml.safe_load, RUN_VERSION)
        except (InputError, OSError):
            continue  # If it is this run's own, the folder's checks say what is wrong with it.
        ours = settings(asdict(old.config))
        if stored.pop("version") == 1 and ours == upgraded(settings(stored), ours, with_content=False):
            log.info("%s is from an earlier release, and keeps that release's settings.", folder)
            return replace(old, folder=folder, version=1)
    return job


def upgraded(stored: dict[str, Any], ours: dict[str, Any], with_content: bool = True) -> dict[str, Any]:
    """Version 1's settings, by dotted key, with those that it lacked."""
    unset = {key: value for key, value in ours.items() if key.removeprefix("data.") in ADDED_DATA and not value}
    return unset | ADDED | {key: value for key, value in stored.items() if with_content or key != "data.content"}


def _with_old_defaults(job: Job) -> Job:
    config = job.config

    def unless_given(section: str, **values: Any) -> dict[str, Any]:
        return {key: value for key, value in values.items() if f"{section}.{key}" not in job.given}

    model, recipe = config.model, {}
    imputation: dict[str, Any] = {key.partition(".")[2]: value for key, value in ADDED.items()}
    if config.recipe.name != "paper":
        recipe = unless_given("recipe", every=8)
    elif str(model.get("_target_")).endswith("pretrained.backbone"):
        recipe = unless_given("recipe", batch_size=16, epochs=15, lr=0.03, momentum=0.9)
    elif str(config.data.get("_target_")).endswith("load_table") and "data" not in job.given:
        imputation |= unless_given("imputation", folds=5, ratios=[2.0])
    if str(model.get("_target_")).endswith(".Ensemble") and "model" not in job.given:
        model = MLP | {key: value for key, value in model.items() if f"model.{key}" in job.given}
    changed = {"recipe": replace(config.recipe, **recipe), "imputation": replace(config.imputation, **imputation)}
    return replace(job, config=replace(config, model=model, **changed))  # type: ignore[arg-type]
