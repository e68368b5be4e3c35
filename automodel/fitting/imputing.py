"""A network's whole imputation: the checks, the cache, the trials and the rounds."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor

from automodel.arrays import Array
from automodel.fitting.fingerprint import batches_fingerprint, model_fingerprint, probe
from automodel.fitting.generated import are_images, try_transform
from automodel.fitting.imputer import ImputerSettings, NetworkImputer, Trial, fresh_model
from automodel.fitting.randomness import forked_randomness
from automodel.fitting.rows import model_inputs
from automodel.fitting.runtime.progress import fit_progress
from automodel.fitting.tasks import make_task
from automodel.fitting.trials import STEPS_FOR_INPUTS, Decision, Trials
from automodel.imputation.engine import FoldFitter, impute_with
from automodel.imputation.execution.cache import FoldCache
from automodel.imputation.execution.cluster import on_cluster
from automodel.imputation.record import Imputation
from automodel.imputation.splits import Indices, Plan, Split

log = logging.getLogger(__name__)

# Raise this when a change to `NetworkImputer` changes its results, so that no cached fold outlives it.
IMPUTER_REVISION = 1
PROBE_ROWS = 4
REHEARSAL_STEPS = 800


@dataclass(frozen=True)
class Imputing:
    """All that decides an imputation. `imputer` has the user's settings, and `epochs` are the final fit's."""

    imputer: NetworkImputer
    plan: Plan
    groups: Indices
    epochs: int
    multiples: Sequence[float] | None
    generates_inputs: bool
    cache_dir: Path | None
    n_jobs: int
    scheduler: Any

    def check(self, targets: Mapping[str, Tensor]) -> FoldCache | None:
        """Try the model on a few rows and check each set's `targets` against it, before any time is spent."""
        imputer, model, task = self.imputer, fresh_model(self.imputer.model_fn), make_task(self.imputer.task)
        outputs = probe(model, lambda: model_inputs(self._first_inputs(), model))
        for name, values in targets.items():
            task.check_targets(values, outputs[0], name)
        self._transform_key()
        if self.cache_dir is None:
            return None
        # Workers change the draws of a random augmentation, and nothing else.
        workers = (
            imputer.num_workers if imputer.rows.inputs is None and self.n_jobs == 1 and self.scheduler is None else 0
        )
        parts = (IMPUTER_REVISION, imputer.rows.fingerprint, model_fingerprint(model, outputs), imputer.task)
        fitting = (imputer.keep_weights, asdict(self._settings()), imputer.batch_size, workers)
        key = (*parts, *fitting, imputer.placement.device.type, *self._transform_key())
        return FoldCache(self.cache_dir, repr(key), task.family)

    def unchecked_from(self, cache: FoldCache | None) -> Imputation | None:
        """The imputation without trials, if the cache holds one. Format version 1 stored only that kind."""
        rounds = partial(self.plan.splits, self.groups)
        if cache is None or not any(
            all(cache.holds(split) for index in range(self.plan.rounds) for split in rounds(index, ratio))
            for ratio in self.plan.candidates
        ):
            return None
        if self._has_trials():
            log.info("Using the out-of-fold predictions that %s holds from a run without trials.", cache.directory)
        with self._fitter(cache, lambda: None, visible=False) as fitter:
            return impute_with(fitter, self._targets(), self.plan, rounds)

    def run(self, cache: FoldCache | None, on_fold: Callable[[], None], visible: bool) -> tuple[Imputation, Decision]:
        """Hold the trials, and then fit the rest of the rounds as the winner was."""
        stored = self.unchecked_from(cache)
        with self._fitter(cache, on_fold, visible) as fitter:
            decision = self._decide(fitter)
            if stored is not None:
                return replace(stored, cached_seconds=stored.cached_seconds + fitter.cached_seconds), decision
            # Imputers whose amount of penalty the user has set get just that.
            multiple = decision.multiple if self.imputer.settings.options().leaves_amount_open else None
            # A table's trials speak for Adam. With no penalty its imputers would learn wrong labels by heart, and with
            # a strong one too little to find them, so they learn their own.
            if multiple is not None and self.imputer.task == "classification" and self._rehearses():
                multiple = None

            def splits(index: int, ratio: float) -> list[Split]:
                plain = self.plan.splits(self.groups, index, ratio)
                if not decision.choices:
                    return plain
                return [Trial.of(split, multiple=multiple, generation=decision.generation) for split in plain]

            return impute_with(fitter, self._targets(), self.plan, splits), decision

    def _decide(self, fitter: FoldFitter) -> Decision:
        decision, imputer = Decision(), self.imputer
        if not self._has_trials():
            return decision
        # The standard bootstrap holds no rows out, so its trials get folds of their own.
        plan = replace(self.plan, bootstrap=False, folds=2, ratios=[1.0]) if self.plan.bootstrap else self.plan
        splits, rehearses = plan.splits(self.groups, 0, plan.candidates[0]), self._rehearses()
        trials = Trials(fitter, list(map(self._rehearsal, splits)) if rehearses else splits, self._targets())
        if self._can_generate():
            epochs = imputer.settings.epochs or self.epochs
            decision = trials.choose_inputs(imputer.transform is not None, imputer.batch_size, epochs)
        return decision if self.multiples is None else trials.choose_penalty(self.multiples, decision, rehearses)

    def _rehearsal(self, split: Split) -> Trial:
        """A trial more like the final fit. It does not impute, since Adam's sharp fits make overlap look like noise."""
        steps_per_epoch = max(1, len(split.future) // self.imputer.batch_size)
        epochs = min(self.epochs, math.ceil(REHEARSAL_STEPS / steps_per_epoch))
        longer = self.imputer.settings.epochs is None and epochs > (self._settings().epochs or 0)
        return Trial.of(split, current=split.future, adam=True, epochs=epochs if longer else None)

    def _rehearses(self) -> bool:
        """On a table, a short run of SGD on resampled rows shows neither overfitting nor the harm of a penalty."""
        inputs, settings = self._first_inputs(), self.imputer.settings
        is_table = isinstance(inputs, Tensor) and inputs.ndim == 2 and inputs.is_floating_point()
        return is_table and settings.schedule() == ImputerSettings().schedule()

    def _has_trials(self) -> bool:
        return self.multiples is not None or self._can_generate()

    def _can_generate(self) -> bool:
        """A short run has no time to recover from warps, though a trial on its few rows may gain from them."""
        is_long = self.epochs * (len(self.imputer.rows) // self.imputer.batch_size) >= STEPS_FOR_INPUTS
        has_transform = self.imputer.transform is not None
        return self.generates_inputs and (has_transform or (is_long and are_images(self._first_inputs())))

    @contextmanager
    def _fitter(self, cache: FoldCache | None, on_fold: Callable[[], None], visible: bool) -> Iterator[FoldFitter]:
        trials = len(self.multiples or ()) + 5 * self._can_generate()
        with fit_progress(self.plan.fits + trials, visible) as progress, on_cluster(self.scheduler):

            def fold_done() -> None:
                progress.fit_done()
                on_fold()

            imputer = replace(self.imputer, settings=self._settings(), on_epoch=progress.within_fit)
            yield FoldFitter(imputer, cache, self.n_jobs, fold_done)

    def _settings(self) -> ImputerSettings:
        steps = len(self.imputer.rows) * (1 - 1 / self.plan.folds) // self.imputer.batch_size
        return self.imputer.settings.for_run(self.imputer.task, self.epochs, steps)

    def _targets(self) -> Array:
        targets = self.imputer.rows.targets.reshape(-1).cpu()
        return (targets.long() if self.imputer.task == "classification" else targets.double()).numpy()

    def _first_inputs(self) -> Any:
        with forked_randomness(0):
            return self.imputer.rows.__getitems__(range(min(PROBE_ROWS, len(self.imputer.rows))))[0]

    def _transform_key(self) -> tuple[str, ...]:
        transform = self.imputer.transform
        return () if transform is None else (batches_fingerprint(try_transform(transform, self._first_inputs())),)
