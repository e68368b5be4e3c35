"""What a fit ends with, whatever its model, and the files that are written from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from automodel.arrays import Array
from automodel.data.splits import DataSplits
from automodel.data.text import write_csv
from automodel.imputation.record import Imputation
from automodel.networks.imputer import WEIGHTS
from automodel.runs.build import architecture, model_builder
from automodel.runs.folder import ISSUES, REPORT, RunFolder
from automodel.runs.prediction.predictor import Predictor
from automodel.runs.prediction.stored import Member, StoredModel
from automodel.runs.report.findings import LEVEL, Findings, label_issues
from automodel.runs.report.page import write_report
from automodel.runs.scoring import scores
from automodel.runs.settings import Config
from automodel.uncertainty.conformal import surprise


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
    imputers = [] if calibration is None else list(map(member, calibration.models))
    errors = torch.tensor(
        [] if calibration is None else np.sort(surprise(calibration.predictions, calibration.targets))
    )
    changes = config.imputation.model
    StoredModel(architecture(config, splits), changes, source.inputs, classes, outcome.final, imputers, errors).save(
        folder.path
    )

    # From the files just written, so that the report describes what a user will get.
    predictor = Predictor(folder.path, model_fn=model_builder(config, splits))
    variance = float(splits.train.tensors[1].double().var(correction=0))
    for name, rows in (("val", splits.val), ("test", splits.test)):
        if rows is not None:
            forecast = predictor.forecast((inputs for inputs, _ in DataLoader(rows, 128)), LEVEL)
            found = scores(forecast.values, rows.tensors[1].numpy(), variance)
            metrics |= {f"{name}_{score}": value for score, value in found.items()}
    issues = None
    if imputation is not None:
        metrics |= {name: getattr(imputation, name) for name in ("ratio", "ks_statistic", "ks_pvalue", "noise_rate")}
        metrics["test_coverage"] = float(forecast.covers(splits.test.tensors[1].numpy()).mean())
        issues = label_issues(imputation, splits)
        write_csv(issues, folder.path / ISSUES)
    strengths = {name: strength.cpu() for name, strength in outcome.strengths.items()}
    findings = Findings(
        splits, predictor, metrics, forecast, imputation, outcome.curves, strengths, outcome.coefficients
    )
    write_report(findings, issues, folder.path / REPORT)
    folder.save_metrics(metrics)
    return metrics
