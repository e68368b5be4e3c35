"""A run whose model is the ensemble for tables, and the settings that call for a single network instead."""

import logging
import time
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import torch
import yaml
from rich.console import Console
from rich.progress import Progress

from automodel.data.splits import DataSplits
from automodel.defaults import IMPUTATION, IMPUTER, METHOD, RECIPE
from automodel.errors import check_integer
from automodel.estimators.tabular.ensemble import fit_ensemble
from automodel.estimators.tabular.networks import NetworkOptions, find_device
from automodel.imputation.execution.cluster import check_scheduler, on_cluster
from automodel.locations import CONFIG_FOLDER
from automodel.runs.build import model_builder
from automodel.runs.outcome import Outcome, calibrate
from automodel.runs.settings import Config, Job, flatten
from automodel.serving.stored import Member

log = logging.getLogger(__name__)

ENSEMBLE, MLP = (yaml.safe_load((CONFIG_FOLDER / f"model/{name}.yaml").read_bytes()) for name in ("ensemble", "mlp"))
DEFAULTS = flatten({"method": METHOD, "recipe": RECIPE, "imputation": IMPUTATION})
DEVICES = {"auto": "auto", "cpu": "cpu"} | dict.fromkeys(("gpu", "cuda") if torch.cuda.is_available() else (), "cuda")
# The ensemble follows these, whatever their values.
FOLLOWED = {
    *("method.penalty", "recipe.epochs", "recipe.batch_size", "recipe.lr"),
    *("imputation.imputer.epochs", "imputation.imputer.lr", "imputation.folds", "imputation.n_jobs"),
    *("imputation.scheduler", "trainer.max_epochs", "trainer.enable_progress_bar"),
}
# It has no use for these, and they could not change its result.
IGNORED = ("imputation.cache_dir", "trainer.log_every_n_steps", "trainer.enable_model_summary")
# And it meets these at the values listed.
MET_AT: dict[str, tuple[Any, ...]] = {
    "method.name": ("am",),
    "recipe.name": ("fast",),
    "imputation.rounds": (1,),
    "trainer.accelerator": tuple(DEVICES),
    "trainer.devices": (1,),
    "trainer.precision": ("32-true", "32", 32),
}


def uses_ensemble(config: Config) -> bool:
    """Whether the run's model is the ensemble."""
    return config.model.get("_target_") == ENSEMBLE["_target_"]


def with_single_network(config: Config) -> Config:
    """The same run with `model=mlp` in the place of the ensemble."""
    return replace(config, model={**MLP, **{key: value for key, value in config.model.items() if _is_set(key, value)}})


def _is_set(key: str, value: Any) -> bool:
    return key not in ENSEMBLE or value != ENSEMBLE[key]


def settle_model(job: Job, splits: DataSplits) -> tuple[Job, str | None]:
    """The job with the model that its settings call for, and the reason if that is not the ensemble after all."""
    config = job.config
    if not uses_ensemble(config):
        # A `_target_` that the user put in the ensemble's place gets the width that the MLP would have had.
        inherits = "model._target_" in job.given and config.model.get("width", 0) is None
        return replace(job, config=with_single_network(config)) if inherits else job, None
    reasons = list(_single_network_settings(job))
    if config.recipe.name != "fast" or config.method["name"] != "am":
        reasons = [
            f"method={config.method['name']}" if config.recipe.name == "fast" else f"recipe={config.recipe.name}"
        ]
    if not splits.source.feature_names:
        reasons = ["data that is not a table"]
    if not reasons:
        return job, None
    note = f"Training a single network (model=mlp), since the ensemble does not take {', '.join(reasons)}."
    return replace(job, config=with_single_network(config)), note


def _single_network_settings(job: Job) -> Iterator[str]:
    """The keys that the user set, on the command line or in a file, and that only a single network can follow."""
    config = asdict(job.config)
    for key, value in flatten({name: config[name] for name in ("method", "recipe", "imputation", "trainer")}).items():
        usual = [[1.0], [2.0]] if key == "imputation.ratios" else [DEFAULTS[key]] if key in DEFAULTS else []
        met = key in FOLLOWED or key in IGNORED or value in MET_AT.get(key, ())
        if not met and (key in job.given or value not in usual):
            yield f"{key}={value}"


class TableRun:
    """Fits the ensemble. Its settings are checked first, so that a mistake leaves no folder."""

    def __init__(self, job: Job, splits: DataSplits) -> None:
        self.config, self.splits = job.config, splits
        model_builder(job.config, splits)
        check_integer("imputation.folds", job.config.imputation.folds, 2)
        check_scheduler(job.config.imputation.scheduler)
        self.options = _network_options(job)

    def fit(self) -> Outcome:
        """Nothing is kept along the way, so a run that was interrupted starts again."""
        start, config, splits = time.perf_counter(), self.config, self.splits
        features, targets = (tensor.numpy() for tensor in splits.train.tensors)
        hidden = not config.trainer.get("enable_progress_bar", True)
        with on_cluster(config.imputation.scheduler), Progress(console=Console(stderr=True), disable=hidden) as bar:
            task = bar.add_task("Fitting the ensemble", total=1)
            fitted = fit_ensemble(
                features,
                targets,
                splits.classes,
                self.options,
                seed=config.seed,
                weights=splits.weights,
                groups=splits.groups,
                folds=config.imputation.folds,
                n_jobs=config.imputation.n_jobs,
                on_progress=lambda share: bar.update(task, completed=share),
            )
        shares = sorted(fitted.model_weights.items(), key=lambda item: -item[1])
        log.info("The ensemble is %s.", ", ".join(f"{share:.0%} {kind}" for kind, share in shares if share))
        final = Member(fitted.model.state_dict(), fitted.target.centre, fitted.target.unit, fitted.error_scale)
        metrics: dict[str, Any] = {"model_weights": fitted.model_weights, "choices": fitted.choices}
        metrics["seconds"], imputation = time.perf_counter() - start, fitted.imputation
        regions = calibrate(
            imputation.predictions, imputation.targets, features, splits.weights, splits.groups, fitted.disagreement
        )
        return Outcome(final, metrics, imputation, strengths=fitted.strengths, regions=regions)


def _network_options(job: Job) -> NetworkOptions:
    """The networks are both the imputers and the final fit, so either's key sets them. The recipe's comes first."""
    config, recipe, imputer = job.config, job.config.recipe, job.config.imputation.imputer

    def chosen(key: str, value: Any) -> Any:
        return value if key in job.given or value != DEFAULTS[key] else None

    candidates = {
        "width": [config.model.get("width")],
        "dropout": [config.model.get("dropout")],
        "epochs": [config.trainer.get("max_epochs"), recipe.epochs, imputer.get("epochs")],
        "lr": [chosen("recipe.lr", recipe.lr), chosen("imputation.imputer.lr", imputer.get("lr", IMPUTER["lr"]))],
        "batch_size": [chosen("recipe.batch_size", recipe.batch_size)],
        "penalty": [config.method.get("penalty")],
        "device": [find_device(DEVICES[config.trainer.get("accelerator", "auto")])],
    }
    first = {name: next((one for one in values if one is not None), None) for name, values in candidates.items()}
    return NetworkOptions(**{name: value for name, value in first.items() if value is not None})
