"""All that a report is made from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from automodel.arrays import Array
from automodel.data.splits import DataSplits
from automodel.data.text import beside
from automodel.fitting.tasks import make_task
from automodel.imputation.record import Imputation
from automodel.serving.predictor import Forecast, Predictor

LEVEL = 0.9


@dataclass(frozen=True)
class Findings:
    """`curves` has a row for each epoch or depth. `forecast` is for the test rows, at `LEVEL`, and `covered`
    says which of their regions hold the truth.
    """

    splits: DataSplits
    predictor: Predictor
    metrics: Mapping[str, Any]
    forecast: Forecast
    imputation: Imputation | None
    curves: pd.DataFrame
    strengths: Mapping[str, Tensor]
    coefficients: Sequence[float] = ()
    covered: Array | None = None

    @property
    def weights(self) -> Array:
        """How much each test row counts."""
        return np.ones(len(self.splits.test)) if self.splits.test_weights is None else self.splits.test_weights


def label_issues(imputation: Imputation, splits: DataSplits) -> pd.DataFrame:
    """In the user's terms. The index is each row's place in the training set."""
    issues = imputation.label_issues().set_index("index")
    issues = issues.assign(**{side: _named(issues[side].to_numpy(), splits) for side in ("given", "suggested")})
    places = splits.places.iloc[issues.index].set_axis(issues.index)
    if splits.texts is not None:
        places = beside(places, splits.texts.iloc[issues.index].set_axis(issues.index))
    return beside(places, issues)


def predictions_table(forecast: Forecast, splits: DataSplits) -> pd.DataFrame:
    """For each test row: where it is, its actual target, and the columns that predict.py would give it."""
    places = pd.DataFrame({"index": np.arange(len(splits.test))}) if splits.test_origin is None else splits.test_origin
    columns = make_task(splits.task).columns(forecast.values, forecast.region, splits.source.class_names)
    actual = _named(splits.test.tensors[1].numpy(), splits)
    return beside(places, pd.DataFrame({"actual": actual, **columns}, index=places.index))


def _named(targets: Array, splits: DataSplits) -> Array:
    return np.array(names, dtype=object)[targets] if (names := splits.source.class_names) else targets
