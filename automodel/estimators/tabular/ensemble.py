"""Fitting the model for tables, for `AMClassifier`, `AMRegressor` and the command line alike. See docs/tables.md."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from automodel.arrays import Array
from automodel.errors import InputError
from automodel.estimators.common import CountedRows, single_threaded
from automodel.estimators.tabular.boosting import boosting_candidate
from automodel.estimators.tabular.forest import forest_candidate
from automodel.estimators.tabular.kernel import kernel_candidate
from automodel.estimators.tabular.links import LogScale
from automodel.estimators.tabular.networks import Design, Entry, NetworkOptions, race_networks
from automodel.estimators.tabular.problem import Candidate, Problem
from automodel.estimators.tabular.stacking import assemble, stacked_loss
from automodel.imputation.predictive import Categorical, Gaussian, Predictive
from automodel.imputation.record import Imputation
from automodel.imputation.splits import Plan, folds_for
from automodel.models.ensemble.model import TINY, Ensemble
from automodel.models.ensemble.precision import without_autocast
from automodel.models.ensemble.scaling import RobustScaler

FOLDS = 5
TRIAL_LENGTH = 0.3
DISAGREEMENT_ROWS = 1000
SHARE_BEFORE_NETWORKS = 0.5  # of a typical fit's time, for the progress bar


@dataclass(frozen=True)
class Target:
    """How the user's target differs from what the models learn.

    Attributes:
        seen: Whether each class has a row of positive weight; the models know only those. For a number, one True.
        centre: A number is learnt as its distance from this, in multiples of `unit`.
    """

    seen: Array
    centre: float = 0.0
    unit: float = 1.0

    @classmethod
    def of(cls, rows: CountedRows, outputs: int) -> Self:
        """For class indices, or for numbers if `outputs` is 1."""
        if outputs > 1:
            seen = np.bincount(rows.target, minlength=outputs) > 0
            if seen.sum() < 2:
                raise InputError("The training rows that count are all of one class. At least two classes are needed.")
            return cls(seen)
        if np.ptp(rows.target) == 0:
            return cls(np.ones(1, dtype=bool), float(rows.target[0]), 0.0)
        centre = float(np.average(rows.target, weights=rows.weights))
        unit = float(np.sqrt(np.average((rows.target - centre) ** 2, weights=rows.weights)))
        return cls(np.ones(1, dtype=bool), centre, unit)

    def encode(self, targets: Array) -> Array:
        """The targets as the models learn them."""
        if len(self.seen) > 1:
            return (np.cumsum(self.seen) - 1)[targets]
        return (targets - self.centre) / (self.unit or np.inf)

    def decode(self, outputs: Tensor) -> Array:
        """Class probabilities or numbers, from the outputs of an `Ensemble`."""
        return outputs.softmax(dim=1).numpy() if len(self.seen) > 1 else self.centre + self.unit * outputs.numpy()[:, 0]


@dataclass(frozen=True)
class FittedEnsemble:
    """What a fit ends with.

    Attributes:
        imputation: Every row's prediction by the same average of models that did not see it.
        error_scale: For a number, the root mean square of those predictions' errors.
        disagreement: For a number, the variance among the folds' networks, which their average does not have.
        model_weights: How much each kind of model counts. They sum to 1.
        choices: For the "penalty" and a skewed "target": what was `chosen`, and each option's `held_out_loss`.
        strengths: The λ of each layer in the best network, if that one is penalised.
    """

    model: Ensemble
    target: Target
    imputation: Imputation
    error_scale: float
    disagreement: float
    model_weights: dict[str, float]
    choices: dict[str, dict[str, Any]]
    strengths: dict[str, Tensor]


@single_threaded
@without_autocast()
def fit_ensemble(
    features: Array,
    targets: Array,
    outputs: int,
    options: NetworkOptions,
    *,
    seed: int,
    weights: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    folds: int = FOLDS,
    n_jobs: int | None = None,
    on_progress: Callable[[float], None] = lambda share: None,
) -> FittedEnsemble:
    """Fit each kind of model on the same folds, and average them by how well they predict the rows held out.

    `features` are in single precision, without gaps. `targets` are class indices, or numbers if `outputs` is 1.
    """
    targets = targets.astype(np.float64 if outputs == 1 else np.int64)
    rows = CountedRows.of(features, targets, groups, 1.0 if weights is None else weights)
    target, scaler = Target.of(rows, outputs), RobustScaler.fit(rows.features)
    plan = Plan(1, folds_for(folds, len(rows.target), rows.groups), (1.0,), seed=seed)
    splits = plan.splits(plan.group_codes(len(rows.target), rows.groups), 0, 1.0)
    inputs = scaler(torch.tensor(rows.features)).numpy()
    problem = Problem(inputs, target.encode(rows.target), rows.weights, int(target.seen.sum()), splits, seed)

    problem, kernel, scale_losses = _choose_scale(problem, options)
    candidates = [kernel, *filter(None, [boosting_candidate(problem, n_jobs)]), forest_candidate(problem, n_jobs)]
    entries = race_networks(
        problem, options, lambda share: on_progress(SHARE_BEFORE_NETWORKS + (1 - SHARE_BEFORE_NETWORKS) * share)
    )
    candidates += [entry.candidate for entry in entries.values()]
    model, held_out, model_weights = assemble(problem, candidates, scaler, target.seen)

    error_scale = target.unit * problem.mean(problem.losses(held_out)) ** 0.5 if outputs == 1 else 0.0
    predictions = np.full((len(held_out), outputs), TINY)
    predictions[:, target.seen] = held_out
    predictions = predictions if outputs > 1 else target.centre + target.unit * held_out[:, 0]
    imputation = Imputation.from_rounds([_predictive(predictions, error_scale)], rows.target, plan)
    if not rows.counted.all():
        others = _predictive(target.decode(model(torch.tensor(features[~rows.counted]))), error_scale)
        imputation = imputation.with_uncounted_rows(rows.counted, others, targets)
    losses = {"penalty": _penalty_losses(problem, entries), "target": scale_losses}
    choices = {name: _choice(found, target.unit) for name, found in losses.items() if len(found) > 1}
    best = min(entries, key=lambda design: problem.mean(entries[design].candidate.losses))
    strengths = entries[best].strengths if best.multiple else {}
    sample = torch.tensor(rows.features[:: math.ceil(len(rows.target) / DISAGREEMENT_ROWS)])
    disagreement = target.unit**2 * model.disagreement(sample) if outputs == 1 else 0.0
    return FittedEnsemble(model, target, imputation, error_scale, disagreement, model_weights, choices, strengths)


def _choose_scale(problem: Problem, options: NetworkOptions) -> tuple[Problem, Candidate, dict[str, float]]:
    """The problem on the better scale for its target, its kernel model, and the loss on each scale that was tried.

    A skewed target is tried as it is and as a logarithm, with the kernel model and a short run of the networks.
    """
    if problem.outputs > 1 or (log_scale := LogScale.for_skewed(problem.targets)) is None:
        return problem, kernel_candidate(problem), {}
    problems = {"as it is": problem, "logarithm": replace(problem, log_scale=log_scale)}
    kernels, losses = {}, {}
    for name, posed in problems.items():
        kernels[name] = kernel_candidate(posed)
        entries = race_networks(posed, replace(options, multiples=options.multiples[:1], length=TRIAL_LENGTH))
        losses[name] = stacked_loss(posed, [kernels[name], *(entry.candidate for entry in entries.values())])
    chosen = min(losses, key=losses.__getitem__)
    return problems[chosen], kernels[chosen], losses


def _predictive(predictions: Array, error_scale: float) -> Predictive:
    if predictions.ndim == 2:
        return Categorical(predictions)
    return Gaussian.from_errors(predictions, np.array([error_scale]))


def _penalty_losses(problem: Problem, entries: Mapping[Design, Entry]) -> dict[str, float]:
    """For each multiple of the floor, the loss of the better design that has it."""
    losses: dict[str, float] = {}
    for design, entry in entries.items():
        label = f"{design.multiple:g} × λ" if design.multiple else "none"
        losses[label] = min(losses.get(label, np.inf), problem.mean(entry.candidate.losses))
    return losses


def _choice(losses: Mapping[str, float], unit: float) -> dict[str, Any]:
    return {
        "chosen": min(losses, key=losses.__getitem__),
        "held_out_loss": {label: loss * unit**2 for label, loss in losses.items()},
    }
