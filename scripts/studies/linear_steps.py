"""Why `recipe="paper"` is above Table 2: the same data sets, solved by the authors' gradient steps and not exactly.

Their step sizes, starting values and stopping rule are those of their released code. Here one step stands for several
of theirs, and a round's imputers step side by side, which makes the study affordable.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from automodel.arrays import Array
from automodel.estimators.common import draw_seed
from automodel.imputation.engine import FoldFitter, impute_with
from automodel.imputation.execution.cache import Fold
from automodel.imputation.predictive import Gaussian
from automodel.imputation.splits import Plan, Split
from scripts.store import Store
from scripts.studies import linear_paper
from scripts.studies.linear import SETTINGS, variance
from scripts.studies.linear_paper import VARIANTS, data_set, standardised
from scripts.tables import mean_and_error, table


@dataclass(frozen=True)
class Steps:
    """The authors' settings, and how many of their steps one of ours stands for."""

    size: float
    tolerance: float
    limit: int
    stride: int


IMPUTER, FINAL = Steps(1e-5, 1e-4, 50_000, 8), Steps(1e-6, 1e-5, 100_000, 40)


def descend(
    features: Array, targets: Array, counts: Array, penalty: str, per: str, steps: Steps
) -> tuple[Array, Array]:
    """Algorithm 4 on the summed squared error, for several fits at once. Returns their slopes and intercepts.

    `targets` and `counts`, how much each row counts, have the axes (current or future, fit, row).
    """
    features, targets, counts = (np.asarray(item, np.float32) for item in (features, targets, counts))
    shares = counts[0] / counts[0].sum(axis=1, keepdims=True)
    centre, level = shares @ features, (shares * targets[0]).sum(axis=1, keepdims=True)
    scale, size = np.sqrt(shares @ features**2 - centre**2), steps.size * steps.stride
    coefficients, moving = np.zeros_like(centre), np.ones((len(centre), 1), bool)
    strength = np.float32(np.abs(np.random.default_rng(0).normal(size=centre.shape)) if per == "weight" else 0.1)
    mean = square = np.float32(0)
    for _ in range(steps.limit // steps.stride):
        slopes = coefficients / scale
        residuals = counts * (slopes @ features.T - (slopes * centre).sum(axis=1, keepdims=True) + level - targets)
        current, future = (residuals @ features - residuals.sum(axis=2, keepdims=True) * centre) / scale
        direction = np.sign(coefficients) if penalty == "l1" else 2 * coefficients
        slope = -2 * (future - current - strength * direction) * direction
        slope = slope if per == "weight" else slope.sum(axis=1, keepdims=True)
        mean += (1 - 0.9**steps.stride) * (slope - mean)
        square += (1 - 0.999**steps.stride) * (slope**2 - square)
        strength = np.maximum(0, strength - steps.stride * (mean / 1.9) / (np.sqrt(square / 0.001) + 1e-7))
        moved = coefficients - size * current
        moved -= np.clip(moved, -size * strength, size * strength) if penalty == "l1" else size * strength * direction
        change, coefficients = np.abs(moved - coefficients), np.where(moving, moved, coefficients)
        moving &= (change.sum(axis=1) > steps.tolerance * steps.stride * np.abs(moved).sum(axis=1))[:, None]
        if not moving.any():
            break
    slopes = coefficients / scale
    return slopes, level[:, 0] - (slopes * centre).sum(axis=1)


class SteppedImputers(FoldFitter):
    """Like the authors', they predict without their intercept, since all the rows together are centred."""

    def __init__(self, features: Array, target: Array, penalty: str) -> None:
        self.features, self.target, self.penalty, self.cached_seconds = features, target, penalty, 0.0

    def folds(self, splits: Sequence[Split], remember: bool = False) -> list[Fold]:
        count = partial(np.bincount, minlength=len(self.target))
        current = [count(split.current) for split in splits]
        counts = np.array([current, [count(one.future) * len(one.current) / len(one.future) for one in splits]])
        targets = np.broadcast_to(self.target, counts.shape)
        slopes, intercepts = descend(self.features, targets, counts, self.penalty, "model", IMPUTER)
        means = slopes @ self.features.T
        errors = np.average((means + intercepts[:, None] - targets) ** 2, axis=2, weights=counts).max(axis=0)
        return [
            Fold(Gaussian(mean[split.held_out], np.full(len(split.held_out), math.sqrt(error))))
            for split, mean, error in zip(splits, means, errors, strict=True)
        ]


def stepped_errors(setting: tuple[float, float], seed: int) -> dict[str, float]:
    """With the folds and the resampled rows that the exact fit has."""
    features, target, truth = data_set(setting, seed)
    units = target[:100].std() / features[:100].std(axis=0)
    features, target = standardised(features[:100]), standardised(target[:100])
    plan = Plan(5, 5, (0.1, 0.2, 0.3, 0.5), seed=draw_seed(seed))
    splits, futures, found = partial(plan.splits, np.arange(100)), {}, {}
    for name, (penalty, per) in VARIANTS.items():
        if penalty not in futures:
            futures[penalty] = impute_with(SteppedImputers(features, target, penalty), target, plan, splits).predictions
        targets = np.array([[target], [futures[penalty]]])
        slopes, _ = descend(features, targets, np.ones_like(targets), penalty, per, FINAL)
        found[name] = variance(slopes[0] * units - truth)
    return found


def log_ratios(setting: tuple[float, float], seed: int) -> dict[str, float]:
    exact = linear_paper.trial(setting, seed)
    return {name: math.log(exact[f"error {name}"] / error) for name, error in stepped_errors(setting, seed).items()}


def run(store: Store, repeats: int = 3) -> str:
    found: list[Any] = [
        store.get(f"{setting[0]} {setting[1]} {seed}", partial(log_ratios, setting, seed))
        for seed in range(repeats)
        for setting in SETTINGS
    ]
    means = (mean_and_error([one[name] for one in found]) for name in VARIANTS)
    ratios = [[math.exp(mean), math.exp(mean) * error] for mean, error in means]
    return table(["Model error", *VARIANTS], [["Exact over stepped", *ratios]])
