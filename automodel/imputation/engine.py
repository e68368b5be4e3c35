"""Rounds of out-of-fold fits, for any kind of model."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures.process import BrokenProcessPool
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from numpy.typing import ArrayLike

from automodel.arrays import Array
from automodel.errors import AutomodelError, DivergenceError
from automodel.imputation.calibration import measure_calibration
from automodel.imputation.execution.cache import Fold, FoldCache, fold_key
from automodel.imputation.forward import ForwardImputation
from automodel.imputation.predictive import Predictive
from automodel.imputation.record import Imputation
from automodel.imputation.splits import Plan, Split, judged_rows
from automodel.seeds import derive_seed

Imputer = Callable[[Split], Predictive | Fold]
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
    return impute_with(FoldFitter(imputer, cache, n_jobs, on_fold), targets, plan, partial(plan.splits, codes))


def impute_with(
    fitter: "FoldFitter", targets: Array, plan: Plan, splits: Callable[[int, float], list[Split]]
) -> Imputation:
    """As `impute`, with a fitter that may know some folds already. `splits` gives those of a round and a ratio."""

    def later_rounds(ratio: float) -> list[list[Split]]:
        return [splits(index, ratio) for index in range(1, plan.rounds)]

    # With one candidate there is no choice to wait for, and all the fits can run side by side.
    count = len(plan.candidates)
    first = [splits(0, ratio) for ratio in plan.candidates]
    fitted = fitter.rounds(first + (later_rounds(plan.candidates[0]) if count == 1 else []))
    trials = fitted[:count]
    judged = judged_rows(first[0], len(targets))
    cdf_values = [_cdf_values(trial.predictive, targets[judged], plan) for trial in trials]
    tests = [measure_calibration(values) for values in cdf_values]
    best = int(np.argmin([test.statistic for test in tests]))
    ratio = plan.candidates[best]

    rounds = [trials[best], *(fitted[1:] if count == 1 else fitter.rounds(later_rounds(ratio)))]
    found = Imputation(
        ratio=ratio,
        calibration=dict(zip(plan.candidates, tests, strict=True)),
        cdf_values=cdf_values[best],
        targets=targets[judged],
        rounds=tuple(one.predictive for one in rounds),
        cached_seconds=fitter.cached_seconds,
        models=tuple(model for one in rounds for model in one.models if model),
    )
    return ForwardImputation.around(found, [split.held_out for split in first[0]], targets)


def impute_and_stack(
    imputer: Imputer,
    stack: Callable[[Sequence[Any]], Sequence[Predictive]],
    targets: Array,
    plan: Plan,
    *,
    groups: ArrayLike | None = None,
    n_jobs: int | None = 1,
) -> Imputation:
    """For imputers that predict with many models at once. `stack` turns their rounds into one distribution a row."""
    codes, (ratio,) = plan.group_codes(len(targets), groups), plan.candidates
    fitter = FoldFitter(imputer, n_jobs=n_jobs)
    fitted = fitter.rounds([plan.splits(codes, index, ratio) for index in range(plan.rounds)])
    rounds = tuple(stack([one.predictive for one in fitted]))
    models = tuple(model for one in fitted for model in one.models if model)
    return Imputation.from_rounds(rounds, targets, plan, models=models)


def _cdf_values(predictive: Predictive, targets: Array, plan: Plan) -> Array:
    """The same surrogate draws for every candidate, so that they do not decide between them."""
    return predictive.cdf(targets, np.random.default_rng(derive_seed(plan.seed, "cdf")))


class _Round(NamedTuple):
    predictive: Predictive
    models: list[Mapping[str, Array]]


class FoldFitter:
    """Fits an imputer to splits, side by side. No split is fitted twice: it is remembered, and kept in `cache`."""

    def __init__(
        self,
        imputer: Imputer,
        cache: FoldCache | None = None,
        n_jobs: int | None = 1,
        on_fold: Callable[[], None] = lambda: None,
    ) -> None:
        # One function for all the calls, since a cluster gets each function, with its data, once.
        self.fit_one = partial(_fit, imputer)
        self.cache, self.n_jobs, self.on_fold = cache, n_jobs, on_fold
        self.cached_seconds = 0.0
        self._remembered: dict[str, Fold] = {}

    def rounds(self, rounds: Sequence[Sequence[Split]]) -> list[_Round]:
        """Each round's predictions, joined in the order of the rows."""
        folds = iter(self.folds([split for splits in rounds for split in splits]))
        assembled = []
        for splits in rounds:
            done = [next(folds) for _ in splits]
            whole = done[0].predictive.assemble(
                [fold.predictive for fold in done], [split.held_out for split in splits]
            )
            assembled.append(_Round(whole, [fold.model for fold in done]))
        return assembled

    def folds(self, splits: Sequence[Split], remember: bool = False) -> list[Fold]:
        """A fitted fold for each split. With `remember`, a later call gets these again at no cost."""
        done: dict[int, Fold] = {}
        for index, split in enumerate(splits):
            if self._remembered and (key := fold_key("", split)) in self._remembered:
                done[index] = self._remembered[key]
            elif self.cache is not None and (fold := self.cache.load(split)) is not None:
                done[index] = fold
                self.cached_seconds += fold.seconds
                self.on_fold()
        for index, fold in self._run([(index, split) for index, split in enumerate(splits) if index not in done]):
            if self.cache is not None:
                self.cache.store(splits[index], fold)
            done[index] = fold
            self.on_fold()
        if remember:
            self._remembered |= {fold_key("", splits[index]): fold for index, fold in done.items()}
        return [done[index] for index in range(len(splits))]

    def _run(self, work: Sequence[tuple[int, Split]]) -> Iterator[tuple[int, Fold]]:
        # Unordered and unbatched, so that each fold is stored the moment it is finished. Local processes share large
        # arrays through a memory map, which is copy-on-write because torch takes only writable memory.
        parallel = Parallel(self.n_jobs, return_as="generator_unordered", batch_size=1, mmap_mode="c")
        try:
            yield from parallel(delayed(self.fit_one)(index, split) for index, split in work)
        except BrokenProcessPool as error:
            raise AutomodelError(
                "A process that was fitting an imputer died or could not start, which is most often for lack of "
                "memory. Lower n_jobs. The folds in the cache are kept."
            ) from error


def _fit(imputer: Imputer, index: int, split: Split) -> tuple[int, Fold]:
    start = time.perf_counter()
    result = imputer(split)
    fold = result if isinstance(result, Fold) else Fold(result)
    if not all(np.isfinite(array).all() for array in fold.predictive.arrays().values()):
        raise DivergenceError(
            "An imputer predicted NaN or infinity. Standardise the inputs, or lower the imputers' learning rate."
        )
    return index, replace(fold, seconds=time.perf_counter() - start)
