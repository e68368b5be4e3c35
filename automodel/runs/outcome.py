"""What a fit ends with, whatever its model, and the files that are written from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from automodel.arrays import Array
from automodel.data.splits import DataSplits
from automodel.data.text import write_csv
from automodel.imputation.record import WEIGHTS, Imputation
from automodel.imputation.repeats import group_repeats
from automodel.runs.build import architecture, model_builder
from automodel.runs.folder import ISSUES, REPORT, RunFolder
from automodel.runs.report.findings import LEVEL, Findings, label_issues
from automodel.runs.report.page import write_report
from automodel.runs.scoring import scores
from automodel.runs.settings import Config
from automodel.serving.predictor import Predictor
from automodel.serving.stored import Member, StoredModel
from automodel.uncertainty.intervals import IntervalCalibration
from automodel.uncertainty.sets import SetCalibration
from automodel.uncertainty.storage import RegionCalibration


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


def member(kept: Mapping[str, Array]) -> Member:
    """From what an imputer keeps of itself."""
    state = {
        name.removeprefix(WEIGHTS): torch.tensor(array) for name, array in kept.items() if name.startswith(WEIGHTS)
    }
    return Member(state, **{name: float(value) for name, value in kept.items() if not name.startswith(WEIGHTS)})


def _stored_model(outcome: Outcome, config: Config, splits: DataSplits) -> StoredModel:
    source, calibration = splits.source, outcome.calibration or outcome.imputation
    imputers = [] if calibration is None else list(map(member, calibration.models))
    description = architecture(config, splits), config.imputation.model, source.inputs, list(source.class_names)
    stored = StoredModel(*description, outcome.final, imputers, outcome.regions)
    if outcome.regions is not None or calibration is None:
        return stored
    features = splits.train.tensors[0].numpy() if source.feature_names else None
    regions = calibrate(calibration.predictions, calibration.targets, features, splits.weights, splits.groups)
    return replace(stored, regions=regions)


def write_outcome(outcome: Outcome, config: Config, splits: DataSplits, folder: RunFolder) -> dict[str, Any]:
    """Store the model, score it, and write the label issues and the report. Returns the metrics."""
    imputation, metrics = outcome.imputation, dict(outcome.metrics)
    _stored_model(outcome, config, splits).save(folder.path)

    # From the files just written, so that the report describes what a user will get.
    predictor = Predictor(folder.path, model_fn=model_builder(config, splits))
    variance = float(splits.train.tensors[1].double().var(correction=0))
    for name, rows, weights in (("val", splits.val, splits.val_weights), ("test", splits.test, splits.test_weights)):
        if rows is not None:
            forecast = predictor.forecast((inputs for inputs, _ in DataLoader(rows, 128)), LEVEL)
            found = scores(forecast.values, rows.tensors[1].numpy(), variance, weights)
            metrics |= {f"{name}_{score}": value for score, value in found.items()}
    # Test rows with a label that training lacks are not in `splits.test`, and are all missed.
    known = 1 - splits.unknown_label_share
    if known < 1:
        metrics["test_error"] = 1 - known * (1 - metrics["test_error"])
    issues = None
    if imputation is not None:
        metrics |= {name: getattr(imputation, name) for name in ("ratio", "ks_statistic", "ks_pvalue", "noise_rate")}
        covered = forecast.covers(splits.test.tensors[1].numpy())
        metrics["test_coverage"] = known * float(np.average(covered, weights=splits.test_weights))
        issues = label_issues(imputation, splits)
        write_csv(issues, folder.path / ISSUES)
    strengths = {name: strength.cpu() for name, strength in outcome.strengths.items()}
    findings = Findings(
        splits, predictor, metrics, forecast, imputation, outcome.curves, strengths, outcome.coefficients
    )
    write_report(findings, issues, folder.path / REPORT)
    folder.save_metrics(metrics)
    return metrics


def calibrate(
    predictions: Array,
    targets: Array,
    features: Array | None,
    weights: Array | None,
    groups: Array | None,
    disagreement: float = 0.0,
) -> RegionCalibration:
    """Sets from out-of-fold probabilities, or intervals from out-of-fold numbers."""
    if predictions.ndim == 2:
        return SetCalibration.fit(predictions, targets, weights=weights)
    groups = group_repeats(features) if groups is None and features is not None else groups
    return IntervalCalibration.fit(
        predictions, targets, features, weights=weights, groups=groups, disagreement=disagreement
    )
