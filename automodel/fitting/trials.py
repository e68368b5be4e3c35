"""Letting held-out rows decide which inputs to generate, and how much penalty there is. See docs/method.md."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import starmap

import numpy as np

from automodel.arrays import Array
from automodel.fitting.generated import Generation
from automodel.fitting.imputer import MIRRORED, MOVED, Trial
from automodel.fitting.old_choice import Choice, clearly_worse, held_out_losses, prediction_distance
from automodel.imputation.engine import FoldFitter
from automodel.imputation.splits import Split
from automodel.seeds import derive_seed

ENOUGH_TO_JUDGE = 2000  # held-out rows; further folds are not tried
# Generated inputs pay only once a model has seen its rows many times, which a short run does only on few rows.
MOST_ROWS_FOR_INPUTS, STEPS_FOR_INPUTS = 3000, 600
MEASURED_WARPS = (0.01, 0.02, 0.04, 0.08, 0.16)
WARP_MULTIPLES = (1.0, 2.0)
LEAST_NOISE = 0.05  # On a table, fewer doubtful labels than this are as likely to be hard rows that matter.
# A smaller gain on a fold's rows is often a loss on all of them. Wrong labels put a floor under the log loss, so that
# no model could lower it by such a share, and there an absolute gain will do.
LEAST_GAIN, ENOUGH_LOG_LOSS = 0.1, 0.01


@dataclass(frozen=True)
class Decision:
    """What the trials settled on. A `multiple` of None leaves the penalty unchecked. `choices` has the evidence.

    Training corrects labels only if over `least_noise` of them look wrong.
    """

    multiple: float | None = None
    generation: Generation = field(default_factory=Generation)
    choices: dict[str, Choice] = field(default_factory=dict)
    least_noise: float = 0.0


class Trials:
    """Fits candidates on the first of the imputation's `splits`. The `fitter` remembers them."""

    def __init__(self, fitter: FoldFitter, splits: Sequence[Split], targets: Array) -> None:
        judged = np.cumsum([len(split.held_out) for split in splits])
        self._splits = splits[: int(np.searchsorted(judged, ENOUGH_TO_JUDGE)) + 1]
        self._fitter, self._targets = fitter, targets

    def choose_inputs(self, own: bool, batch_size: int, most_epochs: int) -> Decision:
        """Between the observed inputs and the user's `own` transform, or else a few warps and mirror images."""
        epochs = math.ceil(STEPS_FOR_INPUTS * batch_size / min(len(self._splits[0].current), MOST_ROWS_FOR_INPUTS))
        trials = [Trial.of(_cut_down(split), multiple=0.0, epochs=min(epochs, most_epochs)) for split in self._splits]
        losses: dict[Generation, Array] = {}

        def attempt(*candidates: Generation) -> Choice:
            found = self._held_out([[replace(trial, generation=item) for trial in trials] for item in candidates])
            losses.update(zip(candidates, starmap(held_out_losses, found), strict=True))
            return Choice.among({str(candidate): rows for candidate, rows in losses.items()})

        def named(choice: Choice) -> Generation:
            return next(candidate for candidate in losses if str(candidate) == choice.chosen)

        if own:
            choice = attempt(Generation(), Generation(own=True))
        else:
            warp, may_mirror = self._calibrate(trials[0])
            choice = attempt(Generation(), *(Generation(round(warp * times, 3)) for times in WARP_MULTIPLES))
            if may_mirror:
                choice = attempt(replace(named(choice), mirror=True))
        return Decision(None, named(choice), {"inputs": choice})

    def choose_penalty(self, multiples: Sequence[float], decision: Decision, on_table: bool) -> Decision:
        """From the least upward, until one is clearly worse than the one before.

        A penalty must also improve enough on the least one to win. `on_table`, a few doubtful labels stay as given.
        """
        losses: dict[str, Array] = {}
        eligible: dict[str, float] = {}
        least = None
        for multiple in sorted(set(map(float, multiples))):
            trials = [Trial.of(split, multiple=multiple, generation=decision.generation) for split in self._splits]
            ((predictions, targets),) = self._held_out([trials])
            name, earlier = f"× {multiple:g}" if multiple else "none", list(losses.values())
            row_losses, are_classes = held_out_losses(predictions, targets), predictions.ndim == 2
            if least is None:
                least, objection = predictions, None
            elif on_table and are_classes:
                objection = "more errors" if _adds_errors(predictions, least, targets) else None
            else:
                objection = "gains too little" if _gains_too_little(row_losses, earlier[0], are_classes) else None
            if objection:
                name += f" ({objection})"
            else:
                eligible[name] = multiple
            losses[name] = row_losses
            if earlier and clearly_worse(losses[name], earlier[-1]):
                break
        choice = Choice.among(losses, eligible)
        choices = {**decision.choices, "penalty": choice}
        return Decision(eligible[choice.chosen], decision.generation, choices, LEAST_NOISE if on_table else 0.0)

    def _calibrate(self, trial: Trial) -> tuple[float, bool]:
        """The warp that moves an imputer's predictions as far as refitting it to another sample of rows does, and
        whether it predicts mirror images about as well. If it does not, the targets depend on left and right."""
        seed = derive_seed(trial.seed, "refit")
        other_rows = np.random.default_rng(seed).choice(trial.future, len(trial.current))
        refit = replace(trial, current=other_rows, seed=seed, measured_warps=MEASURED_WARPS)
        first, second = self._fitter.folds([trial, refit], remember=True)
        distance = prediction_distance(first.predictive.expectation(), second.predictive.expectation())
        warp = float(np.interp(distance, np.maximum.accumulate(second.model[MOVED]), MEASURED_WARPS))
        rows = len(mirrored := second.model[MIRRORED])
        targets, observed = self._targets[trial.held_out[:rows]], second.predictive.expectation()[:rows]
        return warp, not clearly_worse(held_out_losses(mirrored, targets), held_out_losses(observed, targets), margin=2)

    def _held_out(self, candidates: Sequence[Sequence[Trial]]) -> list[tuple[Array, Array]]:
        """Each candidate's predictions for the rows that its trials hold out, and their targets."""
        folds = iter(self._fitter.folds([trial for trials in candidates for trial in trials], remember=True))
        return [
            (
                np.concatenate([next(folds).predictive.expectation() for _ in trials]),
                self._targets[np.concatenate([trial.held_out for trial in trials])],
            )
            for trials in candidates
        ]


def _adds_errors(predictions: Array, least: Array, targets: Array) -> bool:
    """Without a penalty Adam is very sure of a few mistakes, so a penalty can lower the loss and yet add errors."""
    errors, fewest = (np.count_nonzero(one.argmax(axis=1) != targets) for one in (predictions, least))
    return bool(errors > fewest)


def _gains_too_little(losses: Array, baseline: Array, are_classes: bool) -> bool:
    enough = min(LEAST_GAIN * baseline.mean(), ENOUGH_LOG_LOSS if are_classes else math.inf)
    return bool(0 < baseline.mean() - losses.mean() < enough)


def _cut_down(split: Split) -> Split:
    if len(split.future) <= MOST_ROWS_FOR_INPUTS:
        return split
    rng = np.random.default_rng(derive_seed(split.seed, "fewer rows"))
    future, held_out = (rng.permutation(rows)[:MOST_ROWS_FOR_INPUTS] for rows in (split.future, split.held_out))
    return replace(split, current=rng.choice(future, len(future)), future=future, held_out=held_out)
