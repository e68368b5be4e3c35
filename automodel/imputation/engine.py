"""Rounds of out-of-fold fits, for any kind of model."""

import time
from collections.abc import Callable, Sequence

import numpy as np
from joblib import Parallel, delayed
from numpy.typing import ArrayLike

from automodel.errors import DivergenceError
from automodel.imputation.cache import Fold, FoldCache
from automodel.imputation.calibration import measure_calibration
from automodel.imputation.predictive import Array, Predictive
from automodel.imputation.record import Imputation
from automodel.imputation.splits import Plan, Split
from automodel.seeds import derive_seed

Imputer = Callable[[Split], Predictive]
"""Fits a model and predicts `split.held_out`. All that it learns must come from `split.current` and `split.future`."""


def impute(
    imputer: Imputer,
    targets: Array,
    plan: Plan,
    *,
    groups: ArrayLike | None = None,
    cache: FoldCache | None = None,
    n_jobs: int | None = 1,
    on_fold: Callable[[], None] = lambda: None,
) -> Imputation:
    """Run one round for each candidate ratio, keep the best calibrated, and run the other rounds at that ratio."""
    codes = plan.group_codes(len(targets), groups)
    fitter = _RoundFitter(imputer, cache, n_jobs, on_fold)

    trials = fitter.fit([plan.splits(codes, 0, ratio) for ratio in plan.candidates])
    # The same surrogate draws for every candidate, so that they do not decide between them.
    cdf_values = [trial.cdf(targets, np.random.default_rng(derive_seed(plan.seed, "cdf"))) for trial in trials]
    tests = [measure_calibration(values) for values in cdf_values]
    best = int(np.argmin([test.statistic for test in tests]))
    ratio = plan.candidates[best]

    others = fitter.fit([plan.splits(codes, index, ratio) for index in range(1, plan.rounds)])
    return Imputation(
        ratio=ratio,
        calibration=dict(zip(plan.candidates, tests, strict=True)),
        cdf_values=cdf_values[best],
        targets=targets,
        rounds=(trials[best], *others),
        cached_seconds=fitter.cached_seconds,
    )


class _RoundFitter:
    def __init__(
        self, imputer: Imputer, cache: FoldCache | None, n_jobs: int | None, on_fold: Callable[[], None]
    ) -> None:
        self.imputer, self.cache, self.n_jobs, self.on_fold = imputer, cache, n_jobs, on_fold
        self.cached_seconds = 0.0

    def fit(self, rounds: Sequence[Sequence[Split]]) -> list[Predictive]:
        folds = iter(self._folds([split for splits in rounds for split in splits]))
        assembled = []
        for splits in rounds:
            parts = [next(folds).predictive for _ in splits]
            assembled.append(parts[0].assemble(parts, [split.held_out for split in splits]))
        return assembled

    def _folds(self, splits: Sequence[Split]) -> list[Fold]:
        done: dict[int, Fold] = {}
        for index, split in enumerate(splits):
            if self.cache is not None and (fold := self.cache.load(split)) is not None:
                done[index] = fold
                self.cached_seconds += fold.seconds
                self.on_fold()
        jobs = [delayed(_fit)(self.imputer, index, split) for index, split in enumerate(splits) if index not in done]
        # Unordered and unbatched, so that each fold is stored the moment it is finished.
        for index, fold in Parallel(self.n_jobs, return_as="generator_unordered", batch_size=1)(jobs):
            if self.cache is not None:
                self.cache.store(splits[index], fold)
            done[index] = fold
            self.on_fold()
        return [done[index] for index in range(len(splits))]


def _fit(imputer: Imputer, index: int, split: Split) -> tuple[int, Fold]:
    start = time.perf_counter()
    predictive = imputer(split)
    if not all(np.isfinite(array).all() for array in predictive.arrays().values()):
        raise DivergenceError(
            "An imputer predicted NaN or infinity. Standardise the inputs, or lower the imputers' learning rate."
        )
    return index, Fold(predictive, time.perf_counter() - start)
