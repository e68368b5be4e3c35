"""A run whose model is the ensemble for tables."""

import logging
import time
from typing import Any

from rich.console import Console
from rich.progress import Progress

from automodel.data.splits import DataSplits
from automodel.defaults import ENSEMBLE
from automodel.errors import InputError, check_integer, unknown
from automodel.estimators.tabular.ensemble import fit_ensemble
from automodel.estimators.tabular.networks import NetworkOptions
from automodel.imputation.execution.cluster import check_scheduler, on_cluster
from automodel.models.ensemble.devices import find_device
from automodel.runs.outcome import Outcome
from automodel.runs.report.wording import shares_text
from automodel.runs.settings import Config
from automodel.serving.stored import Member

log = logging.getLogger(__name__)


class TableRun:
    """Fits the ensemble. Its settings are checked first, so that a mistake leaves no folder."""

    def __init__(self, config: Config, splits: DataSplits) -> None:
        self.config, self.splits = config, splits
        check_integer("imputation.folds", config.imputation.folds, 2)
        check_scheduler(config.imputation.scheduler)
        for key in config.model.keys() - ENSEMBLE.keys():
            raise InputError(unknown("model key", key, ENSEMBLE))
        options = {key: value for key, value in config.model.items() if key != "_target_"}
        accelerator = config.trainer.get("accelerator", "auto")
        self.options = NetworkOptions(**options, device=find_device("cuda" if accelerator == "gpu" else accelerator))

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
                task=splits.task,
                seed=config.seed,
                weights=splits.weights,
                groups=splits.groups,
                order=splits.order,
                fold_features=splits.fold_features,
                folds=config.imputation.folds,
                n_jobs=config.imputation.n_jobs,
                on_progress=lambda share: bar.update(task, completed=share),
            )
        log.info("The ensemble is %s.", shares_text(fitted.model_weights))
        final = Member(fitted.model.state_dict(), fitted.target.centre, fitted.target.unit, fitted.error_scale)
        metrics: dict[str, Any] = {"model_weights": fitted.model_weights, "choices": fitted.choices}
        metrics["seconds"], imputation = time.perf_counter() - start, fitted.imputation
        regions = imputation.regions(features, splits.weights, splits.groups, fitted.disagreement)
        return Outcome(
            final, metrics, imputation, strengths=fitted.strengths, regions=regions, device=self.options.device
        )
