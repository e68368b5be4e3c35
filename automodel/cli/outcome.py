"""What a fit ends with, whatever its model, and the files that are written from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from automodel.cli.build import architecture, model_builder
from automodel.cli.config import Config
from automodel.cli.run_folder import ISSUES, REPORT, RunFolder
from automodel.data.splits import DataSplits
from automodel.data.text import write_csv
from automodel.imputation.predictive import Array
from automodel.imputation.record import Imputation
from automodel.prediction.predictor import Predictor
from automodel.prediction.stored import Member, StoredModel
from automodel.report.findings import LEVEL, Findings, label_issues
from automodel.report.page import write_report
from automodel.training.imputer import WEIGHTS


@dataclass(frozen=True)
class Outcome:
    """`calibration` is the imputation whose models resemble the final one, if `imputation`'s do not."""

    final: Member
    metrics: dict[str, Any]
    imputation: Imputation | None
    calibration: Imputation | None = None
    curves: pd.DataFrame = field(default_factory=pd.DataFrame)
    strengths: Mapping[str, Tensor] = field(default_factory=dict)
    coefficients: Sequence[float] = ()


def member(kept: Mapping[str, Array]) -> Member:
    """From what an imputer keeps of itself."""
    state = {
        name.removeprefix(WEIGHTS): torch.tensor(array) for name, array in kept.items() if name.startswith(WEIGHTS)
    }
    return Member(state, **{name: float(value) for name, value in kept.items() if not name.startswith(WEIGHTS)})


def write_outcome(outcome: Outcome, config: Config, splits: DataSplits, folder: RunFolder) -> dict[str, Any]:
    imputation, source, metrics = outcome.imputation, splits.source, dict(outcome.metrics)
    classes = list(source.class_names)
    calibration = outcome.calibration or imputation
    imputers = [] if calibration is None else list(map(member, calibration._models))
    scores = torch.tensor([] if calibration is None else _scores(calibration))
    changes = config.imputation.model
    StoredModel(architecture(config, splits), changes, source.inputs, classes, outcome.final, imputers, scores).save(
        folder.path
    )

    # From the files just written, so that the report describes what a user will get.
    predictor = Predictor(folder.path, model_fn=model_builder(config, splits))
    forecast = predictor._forecast((inputs for inputs, _ in DataLoader(splits.test, 128)), LEVEL)
    issues = None
    if imputation is not None:
        metrics |= {name: getattr(imputation, name) for name in ("ratio", "ks_statistic", "ks_pvalue", "noise_rate")}
        metrics["test_coverage"] = float(forecast.covers(splits.test.tensors[1].numpy()).mean())
        issues = label_issues(imputation, splits)
        write_csv(issues, folder.path / ISSUES)
    strengths = {name: strength.cpu() for name, strength in outcome.strengths.items()}
    findings = Findings(splits, metrics, forecast, imputation, outcome.curves, strengths, outcome.coefficients)
    write_report(findings, issues, folder.path / REPORT)
    folder.save_metrics(metrics)
    return metrics


def _scores(imputation: Imputation) -> Array:
    predictions, targets = imputation.predictions, imputation._targets
    errors = np.abs(predictions - targets) if predictions.ndim == 1 else -predictions[np.arange(len(targets)), targets]
    return np.sort(errors.astype(np.float64))
