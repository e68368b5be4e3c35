"""What a fit ends with, whatever its model, and the files that are written from it."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from automodel.arrays import Array
from automodel.data.splits import DataSplits
from automodel.data.text import write_csv
from automodel.fitting.tasks import Task, make_task
from automodel.imputation.record import WEIGHTS, Imputation
from automodel.runs.build import architecture, model_builder
from automodel.runs.folder import ISSUES, PREDICTIONS, REPORT, RunFolder
from automodel.runs.report.findings import LEVEL, Findings
from automodel.runs.report.page import write_report
from automodel.runs.report.targets import PARTS
from automodel.runs.settings import Config
from automodel.serving.predictor import Predictor
from automodel.serving.stored import Member, StoredModel
from automodel.uncertainty.conformal import RegionCalibration

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    """A fitted model, and what its fit found.

    `calibration` is the imputation whose models resemble the final one, if `imputation`'s do not. Sets and intervals
    are calibrated on it, unless the model brings its own `regions`. An imputation may have no `models`, if the final
    model is their average.
    """

    final: Member
    metrics: dict[str, Any]
    imputation: Imputation | None
    calibration: Imputation | None = None
    curves: pd.DataFrame = field(default_factory=pd.DataFrame)
    strengths: Mapping[str, Tensor] = field(default_factory=dict)
    coefficients: Sequence[float] = ()
    regions: RegionCalibration | None = None
    device: str | torch.device = "cpu"  # that it was fitted on, and is scored on
    encoded: DataSplits | None = None  # the rows as the model takes them, if an `encoder` comes before it
    encoder: nn.Module | None = None


def member(kept: Mapping[str, Array]) -> Member:
    """From what an imputer keeps of itself."""
    state = {
        name.removeprefix(WEIGHTS): torch.tensor(array) for name, array in kept.items() if name.startswith(WEIGHTS)
    }
    return Member(state, **{name: value for name, value in kept.items() if not name.startswith(WEIGHTS)})


def _stored_model(outcome: Outcome, config: Config, splits: DataSplits, task: Task) -> StoredModel:
    source, calibration, regions = splits.source, outcome.calibration or outcome.imputation, outcome.regions
    # In time, each round's first fold is its latest. The others know too little to speak of new rows.
    kept = slice(None, None, 1 if splits.order is None else config.imputation.folds)
    imputers = [] if calibration is None else list(map(member, calibration.models[kept]))
    if regions is None and calibration is not None:
        features = splits.train.tensors[0].numpy() if source.feature_names else None
        regions = calibration.regions(features, splits.weights, splits.groups)
    description = architecture(config, splits), config.imputation.model, source.inputs, list(source.class_names)
    return StoredModel(
        *description, outcome.final, imputers, regions, task, None if calibration is None else calibration.usual
    )


def write_outcome(outcome: Outcome, config: Config, splits: DataSplits, folder: RunFolder) -> dict[str, Any]:
    """Store the model, score it, and write the label issues and the report. Returns the metrics."""
    splits = outcome.encoded or splits
    imputation, metrics, task = outcome.imputation, dict(outcome.metrics), make_task(splits.task)
    task.adapt(splits.train.tensors[1])
    stored = _stored_model(outcome, config, splits, task)
    stored.save(folder.path)

    # From the files just written, so that the report describes what a user will get.
    predictor = Predictor(
        folder.path, model_fn=model_builder(config, splits), device=outcome.device, encoder=outcome.encoder
    )
    for name, rows, weights in (("val", splits.val, splits.val_weights), ("test", splits.test, splits.test_weights)):
        if rows is not None:
            with warnings.catch_warnings():  # Said below, in a run's own words.
                warnings.filterwarnings("ignore", ".* unlike the training rows")
                forecast = predictor.forecast((inputs for inputs, _ in DataLoader(rows, 128)), LEVEL)
            found = task.scores(forecast.values, rows.tensors[1].numpy(), weights)
            metrics |= {f"{name}_{score}": value for score, value in found.items()}
    # Test rows with a label that training lacks are not in `splits.test`, and are all missed.
    known = 1 - splits.unknown_label_share
    if known < 1:
        metrics["test_error"] = 1 - known * (1 - metrics["test_error"])
    if forecast.unlike:
        log.warning("Warning about the test rows: %s", forecast.unlike)
    if stored.regions is not None and forecast.region is not None:
        targets = splits.test.tensors[1].numpy()
        metrics["test_coverage"] = known * stored.regions.coverage(forecast.region, targets, splits.test_weights)
    if imputation is not None:
        diagnostics = ("ratio", "ks_statistic", "ks_pvalue", "noise_rate", "noise_summary")
        metrics |= {name: getattr(imputation, name) for name in diagnostics}
    strengths = {name: strength.cpu() for name, strength in outcome.strengths.items()}
    of_fit = stored.regions, imputation, outcome.curves, strengths, outcome.coefficients
    part = PARTS[task.name](Findings(splits, task, predictor, metrics, forecast, *of_fit))
    metrics |= part.more_metrics()
    issues = None if imputation is None else part.label_issues(imputation)
    if issues is not None:
        write_csv(issues, folder.path / ISSUES)
    write_csv(part.predictions_table(), folder.path / PREDICTIONS)
    write_report(part, issues, folder.path / REPORT)
    folder.save_metrics(metrics)
    return metrics
