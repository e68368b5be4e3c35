"""Fitting the model for tables, for `AMClassifier`, `AMRegressor` and the command line alike. See docs/tables.md."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from automodel.arrays import Array
from automodel.estimators.common import check_rows, single_threaded
from automodel.estimators.tabular.boosting import boosting_candidates
from automodel.estimators.tabular.kernel import kernel_candidate
from automodel.estimators.tabular.networks import Design, Entry, NetworkOptions, designs_for, race_networks
from automodel.estimators.tabular.posing import pose
from automodel.estimators.tabular.problem import Fold, Problem
from automodel.estimators.tabular.stacking import assemble
from automodel.estimators.tabular.targets import TARGETS, Target
from automodel.fitting.tasks import task_for
from automodel.imputation.folding import Folding
from automodel.imputation.predictive import Predictive
from automodel.imputation.record import Imputation
from automodel.imputation.repeats import group_repeats
from automodel.imputation.weights import check_weights
from automodel.models.ensemble.devices import without_default_device
from automodel.models.ensemble.model import Ensemble
from automodel.models.ensemble.precision import without_autocast
from automodel.models.ensemble.scaling import RobustScaler
from automodel.seeds import derive_seed
from automodel.selection.chooser import Choice

FOLDS = 5
DISAGREEMENT_ROWS = 1000
NETWORKS_SHARE = 0.5  # of a typical fit's time, for the progress bar


@dataclass(frozen=True)
class FittedEnsemble:
    """What a fit ends with.

    Attributes:
        imputation: Every row's prediction by the same average of models that did not see it.
        error_scale: For each number, the root mean square of those predictions' errors.
        disagreement: For each number, the variance among the folds' networks, which their average does not have.
        model_weights: How much each kind of model counts. They sum to 1.
        choices: For the "penalty", and whatever `pose` tried: what was `chosen`, and each option's `held_out_loss`.
        strengths: The λ of each layer in the best network, if that one is penalised.
        folding: Which rows each fold held out.
    """

    model: Ensemble
    target: Target
    imputation: Imputation
    error_scale: Any
    disagreement: Any
    model_weights: dict[str, float]
    choices: dict[str, dict[str, Any]]
    strengths: dict[str, Tensor]
    folding: Folding


@single_threaded
@without_autocast()
@without_default_device()
def fit_ensemble(
    features: Array,
    targets: Array,
    outputs: int,
    options: NetworkOptions,
    *,
    seed: int,
    task: str | None = None,
    order: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    fold_features: Callable[[Array], Array] | None = None,
    folds: int = FOLDS,
    n_jobs: int | None = None,
    on_progress: Callable[[float], None] = lambda share: None,
) -> FittedEnsemble:
    """Fit each kind of model on the same folds, and average them by how well they predict the rows held out.

    `features` are in single precision, without gaps. Without a `task`, `targets` are class indices, or numbers if
    `outputs` is 1. With an `order` in time, the folds run forward.
    If some features were learnt from the targets, `fold_features(rows)` gives every row's features as learnt from those
    rows alone, so that no held-out target reaches a fold's models.
    """
    kind = TARGETS[task_for(task or ("regression" if outputs == 1 else "classification"), targets)]
    targets, weights = targets.astype(kind.dtype), check_weights(weights, len(targets))
    counted = weights > 0
    check_rows(int(counted.sum()), 3)
    known = features if counted.all() else features[counted]
    folding = Folding.of(counted, groups, order, lambda: group_repeats(known), folds, seed)
    target, scaler = kind.fit(targets[counted], weights[counted], outputs), RobustScaler.fit(known)
    fits = _folds(known, folding, scaler, fold_features)
    problem = Problem(target, targets[counted], weights[counted], *fits, folding.plan.forward)

    problem, forest, made = pose(problem, folding.codes, options, n_jobs)
    if problem.within_range:
        scaler = RobustScaler(**scaler.arrays(), limits=problem.whole.input_range())
    designs = designs_for(problem, options.multiples)
    entries = race_networks(problem, options, designs, lambda share: on_progress(NETWORKS_SHARE * share))
    candidates = [*(entry.candidate for entry in entries.values()), forest]
    boosted, gains = boosting_candidates(problem, candidates, n_jobs)
    on_progress((1 + NETWORKS_SHARE) / 2)
    candidates += [*boosted, kernel_candidate(problem, gains)]
    model, held_out, model_weights = assemble(problem, candidates, scaler)
    on_progress(1.0)

    predictions = target.decode(held_out)
    error_scale = target.error_scale(predictions, problem.targets[problem.judged], problem.judged_weights)

    def final(rows: Array) -> Predictive:
        return target.predictive(target.decode(model(torch.tensor(features[rows]))), error_scale)

    imputation = folding.imputation(target.predictive(predictions, error_scale), targets, final)
    penalty_choice, strengths = _choose_penalty(problem, entries)
    made = {"penalty": penalty_choice, **made}
    choices = {name: _in_units(choice, target) for name, choice in made.items() if len(choice.held_out_loss) > 1}
    sample = torch.tensor(known[:: math.ceil(len(known) / DISAGREEMENT_ROWS)])
    disagreement = 0.0 if problem.forward else target.unit**2 * model.disagreement(sample)
    return FittedEnsemble(
        model, target, imputation, error_scale, disagreement, model_weights, choices, strengths, folding
    )


def _folds(
    known: Array, folding: Folding, scaler: RobustScaler, fold_features: Callable[[Array], Array] | None
) -> tuple[list[Fold], Fold]:
    """The fits that hold some rows out, and the one to all rows."""
    inputs, everything, counted = scaler(torch.tensor(known)).numpy(), np.arange(len(known)), folding.counted

    def inputs_given(rows: Array) -> Array:
        if fold_features is None:
            return inputs
        return scaler(torch.from_numpy(fold_features(np.flatnonzero(counted)[rows])[counted])).numpy()

    folds = [Fold(inputs_given(split.future), split.future, split.held_out, split.seed) for split in folding.splits]
    return folds, Fold(inputs, everything, everything[:0], derive_seed(folding.plan.seed, "all rows"))


def _choose_penalty(problem: Problem, entries: Mapping[Design, Entry]) -> tuple[Choice, dict[str, Tensor]]:
    """Each multiple of the floor is judged by the better design that has it. Also gives the winner's λ."""
    losses = {design: entry.candidate.losses for design, entry in entries.items()}
    best = {}
    for multiple in dict.fromkeys(design.multiple for design in entries):
        design = problem.best({design: rows for design, rows in losses.items() if design.multiple == multiple})
        best[f"{multiple:g} × λ" if multiple else "none"] = design
    choice = problem.choose({name: losses[design] for name, design in best.items()})
    return choice, entries[best[choice.chosen]].strengths if best[choice.chosen].multiple else {}


def _in_units(choice: Choice, target: Target) -> dict[str, Any]:
    """Several numbers have no unit in common, so their losses stay standardised."""
    unit = 1.0 if np.ndim(target.unit) else target.unit
    losses = {name: loss * unit**2 for name, loss in choice.held_out_loss.items()}
    return {"chosen": choice.chosen, "held_out_loss": losses}
