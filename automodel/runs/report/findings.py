"""All that a report is made from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from automodel.data.splits import DataSplits
from automodel.data.text import beside
from automodel.imputation.record import Imputation
from automodel.serving.predictor import Predictor
from automodel.uncertainty.conformal import Forecast

LEVEL = 0.9


@dataclass(frozen=True)
class Findings:
    """`curves` has a row for each epoch or depth. `forecast` is for the test rows, at `LEVEL`."""

    splits: DataSplits
    predictor: Predictor
    metrics: Mapping[str, Any]
    forecast: Forecast
    imputation: Imputation | None
    curves: pd.DataFrame
    strengths: Mapping[str, Tensor]
    coefficients: Sequence[float] = ()


def label_issues(imputation: Imputation, splits: DataSplits) -> pd.DataFrame:
    """In the user's terms. The index is each row's place in the training set."""
    issues = imputation.label_issues().set_index("index")
    if names := list(splits.source.class_names):
        issues = issues.assign(**{side: np.array(names, dtype=object)[issues[side]] for side in ("given", "suggested")})
    places = splits.places.iloc[issues.index].set_axis(issues.index)
    return beside(places, issues)
