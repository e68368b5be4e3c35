"""What the estimators share: seeds, the rows that count, and results that do not depend on `n_jobs`."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, wraps
from typing import Any, ParamSpec, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_random_state
from threadpoolctl import ThreadpoolController

from automodel.arrays import Array
from automodel.errors import InputError
from automodel.imputation.repeats import group_repeats
from automodel.imputation.splits import check_groups
from automodel.imputation.weights import check_weights

RECIPES = ("fast", "paper")

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def draw_seed(random_state: Any) -> int:
    """One seed, from any `random_state` that scikit-learn takes."""
    return int(check_random_state(random_state).randint(2**31))


def check_rows(rows: int, least: int) -> None:
    """Refuse data that is too small for folds."""
    if rows < least:
        raise InputError(f"Too few rows: got {rows} sample(s), and at least {least} are needed to hold some out.")


@dataclass(frozen=True)
class CountedRows:
    """The rows that a fit learns from: those of positive weight, with the groups that its folds keep together.

    Attributes:
        counted: Whether each of the user's rows is among them.
    """

    features: Any
    target: Array
    weights: Array
    groups: Array | None
    counted: Array

    @classmethod
    def of(cls, features: Any, target: Array, groups: ArrayLike | None, sample_weight: ArrayLike | None) -> Self:
        """From the arguments of `fit`. Without `groups`, rows with the same inputs are grouped."""
        if groups is not None and sample_weight is None and _look_like_weights(np.asarray(groups)):
            message = "The third argument of fit is groups, and these look like weights. Pass them as sample_weight=."
            warnings.warn(message, stacklevel=3)
        weights = check_weights(sample_weight, len(target))
        counted = weights > 0
        if not counted.all():
            features, target, weights = features[counted], target[counted], weights[counted]
        check_rows(len(target), 3)
        codes = group_repeats(features) if groups is None else check_groups(groups, len(counted))[counted]
        return cls(features, target, weights, codes, counted)


def _look_like_weights(values: Array) -> bool:
    if values.dtype.kind not in "biuf" or not values.size or not (values >= 0).all():
        return False
    return values.dtype.kind == "b" or bool((values % 1 > 0).any() or np.ptp(values) == 0)


def single_threaded(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """BLAS rounds differently on another number of threads, and joblib's workers have fewer than its caller."""

    @wraps(function)
    def limited(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with _controller().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return limited


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
