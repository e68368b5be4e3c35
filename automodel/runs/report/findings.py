"""All that a report is made from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from torch import Tensor

from automodel.data.splits import DataSplits
from automodel.fitting.tasks import Task
from automodel.imputation.record import Imputation
from automodel.serving.predictor import Forecast, Predictor
from automodel.uncertainty.conformal import RegionCalibration

LEVEL = 0.9


@dataclass(frozen=True)
class Findings:
    """`forecast` is for the test rows, at `LEVEL`. `curves` has a row for each epoch or depth."""

    splits: DataSplits
    task: Task
    predictor: Predictor
    metrics: Mapping[str, Any]
    forecast: Forecast
    regions: RegionCalibration | None = None
    imputation: Imputation | None = None
    curves: pd.DataFrame = field(default_factory=pd.DataFrame)
    strengths: Mapping[str, Tensor] = field(default_factory=dict)
    coefficients: Sequence[float] = ()
