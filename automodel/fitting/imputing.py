"""The whole method before the final fit: choose the regularisers, and impute the future."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from automodel.arrays import Array
from automodel.fitting.batches import FutureTargets
from automodel.fitting.imputer import NetworkImputer
from automodel.fitting.loop import Trial
from automodel.fitting.recipe import RESAMPLED_PENALTY, ImputerChanges, Recipe
from automodel.fitting.regularizers import BaseRegularizer, Situation
from automodel.fitting.regularizers.mix import Mix
from automodel.fitting.runtime.progress import fit_progress
from automodel.fitting.tasks import make_task
from automodel.fitting.trials import Decision, Trials
from automodel.imputation.engine import FoldFitter, impute_with
from automodel.imputation.execution.cache import FoldCache
from automodel.imputation.execution.cluster import on_cluster
from automodel.imputation.record import Imputation
from automodel.imputation.splits import Indices, Plan, Split
from automodel.seeds import derive_seed

ENOUGH_ROWS = 2000  # for a trial to learn from
FEWEST_JUDGED, ENOUGH_JUDGED, MOST_JUDGED = 400, 1000, 5000  # held-out rows
USUAL_TRIALS = 8  # for the progress bar


class Imputed(NamedTuple):
    """`own` is by imputers of the model's own kind, which the `imputation`'s are not if they are pretrained."""

    imputation: Imputation
    decision: Decision
    own: Imputation


@dataclass(frozen=True)
class Imputing:
    """All that decides an imputation.

    Attributes:
        recipe: The final fit's.
        changes: What the user wants otherwise for trials and imputers.
    """

    imputer: NetworkImputer
    plan: Plan
    groups: Indices
    recipe: Recipe
    changes: ImputerChanges
    regularizers: Mapping[str, BaseRegularizer]
    situation: Situation

    def run(self, fitter: FoldFitter, known: Imputation | None = None, pretrained: bool = False) -> Imputed:
        """Hold the trials, and impute with the winner, unless the imputation is `known`.

        Wrong labels change what the final fit trains on, so if there are any the trials start again with the posterior.
        A `pretrained` imputer's errors say nothing of the model's, so sets and intervals then need other fits.
        """
        weights = self.imputer.rows.weights
        trials, imputation, decision = Trials(fitter, self._trials(), self.targets(), weights), known, None
        if imputation is None:
            decision = trials.decide(self.regularizers, self.situation)
            # An imputer is itself a trial, so no near tie need be given away. The best has learnt the least noise.
            imputation = self._impute(fitter, trials.best() or decision.mix)
        situation = self.situation
        if self.recipe.paired and imputation.noise_rate:
            posterior = future_targets(imputation)
            with_posterior = [replace(trial, posterior=posterior) for trial in trials.trials]
            trials = replace(trials, trials=with_posterior, noise_matrix=imputation.noise_matrix)
            situation = replace(situation, noise_rate=imputation.noise_rate)
        if decision is None or situation.noise_rate:
            decision = trials.decide(self.regularizers, situation)
        like_final, own = self._like_final(trials, decision.mix, imputation), imputation
        if pretrained and (like_final is None or self.imputer.keep_weights):
            own = replace(self._impute(fitter, decision.mix), weights=weights)
            like_final = like_final or own
        seconds = fitter.cached_seconds + (known.cached_seconds if known else 0)
        imputation = copy.copy(imputation)  # `replace` would lose its posterior, which is slow to work out.
        vars(imputation).update(cached_seconds=seconds, weights=weights, like_final=like_final)
        return Imputed(imputation, decision, own if pretrained else imputation)

    def _like_final(self, trials: Trials, mix: Mix, found: Imputation) -> Imputation | None:
        """From the winner's trials. The imputers may be held back more, and their average is less sure of itself."""
        # In time, regions must allow for the folds that went worst, which the trials may not include.
        if self.plan.forward or (held_out := trials.held_out_by(mix)) is None:
            return None
        rows, predictive = held_out
        # A set need not hold a wrong label.
        truth = found.future("posterior", 0).sample(np.random.default_rng(0)) if found.noise_rate else found.targets
        weights = None if trials.weights is None else trials.weights[rows]
        return Imputation.from_rounds([predictive], truth[rows], Plan(seed=self.plan.seed), weights=weights)

    @contextmanager
    def fitter(
        self, cache: FoldCache | None, n_jobs: int, scheduler: Any, on_fold: Callable[[], None], visible: bool
    ) -> Iterator[FoldFitter]:
        """What fits the trials and the imputers, here or on a cluster, under a progress bar."""
        with fit_progress(self.plan.fits + USUAL_TRIALS, visible) as progress, on_cluster(scheduler):

            def fold_done() -> None:
                progress.fit_done()
                on_fold()

            yield FoldFitter(replace(self.imputer, on_progress=progress.within_fit), cache, n_jobs, fold_done)

    def _trials(self) -> list[Trial]:
        """As many folds as hold out enough rows. Later rounds hold out the same rows, which pays only if few."""
        # Trials are never resampled. The standard bootstrap holds no rows out, so its trials get folds of their own.
        plan = replace(self.plan, ratios=None, bootstrap=False, folds=2 if self.plan.bootstrap else self.plan.folds)
        rounds = min(plan.rounds, math.ceil(FEWEST_JUDGED / len(self.groups)))
        splits = [split for index in range(rounds) for split in plan.splits(self.groups, index, 1.0)]
        judged = np.cumsum([len(split.held_out) for split in splits])
        trials = [self._trial(self._cut_down(split)) for split in splits[: np.searchsorted(judged, ENOUGH_JUDGED) + 1]]
        if self.situation.amount_is_set or self.situation.multiples is None:
            return trials
        # An amount of penalty that the user set for the imputers would hide what each multiple does.
        return [replace(item, recipe=replace(item.recipe, penalty=item.recipe.penalty.opened())) for item in trials]

    def _cut_down(self, split: Split) -> Split:
        """Overfitting shows only once each row has been seen many times, so a trial gives up rows before epochs."""
        same_epochs = len(self.imputer.rows) * self.recipe.most_trial_steps // self.recipe.steps
        if len(split.future) <= (rows := max(ENOUGH_ROWS, same_epochs)):
            return split
        rng = np.random.default_rng(derive_seed(split.seed, "fewer rows"))
        kept = rng.permutation(split.future)[:rows]
        return Split(kept, kept, rng.permutation(split.held_out)[:MOST_JUDGED], split.seed)

    def _trial(self, split: Split, recipe: Recipe | None = None) -> Trial:
        rows = len(split.current)
        shorter = (recipe or self.recipe).on_fewer(rows, len(self.imputer.rows))
        return Trial(**vars(split), recipe=self.changes.apply(shorter, rows), mix=Mix())

    def _impute(self, fitter: FoldFitter, mix: Mix) -> Imputation:
        """The winner, on every fold. Resampled imputers learn their λ as the paper's do, from the rows left out."""
        recipe = self.recipe
        if self.plan.resamples:
            recipe = replace(recipe, paired=False, penalty=RESAMPLED_PENALTY)

        def imputer(split: Split) -> Trial:
            trial = self._trial(split, recipe)
            return replace(trial, mix=mix if trial.recipe.penalty.leaves_amount_open else mix.without_penalty())

        def splits(index: int, ratio: float) -> list[Split]:
            return list(map(imputer, self.plan.splits(self.groups, index, ratio)))

        return impute_with(fitter, self.targets(), self.plan, splits)

    def targets(self) -> Array:
        """The given ones, of all rows."""
        return make_task(self.imputer.task).as_array(self.imputer.rows.targets)


def future_targets(imputation: Imputation) -> FutureTargets | None:
    """The posterior's targets, or None if it agrees with every given one."""
    return None if imputation.noise_rate == 0 else FutureTargets(imputation.future("posterior", 0).expectation())
