"""Fitting the heads, and weighing them by their out-of-fold predictions."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import sparse
from torch import Tensor

from automodel.arrays import Array
from automodel.fitting.heads.linear import linear_head
from automodel.fitting.heads.problem import Head, Problem
from automodel.fitting.heads.ridge import exact_head, sampled_head
from automodel.fitting.heads.targets import TARGETS, as_columns, squared_error, standardised
from automodel.fitting.tasks import Task, make_task, task_for
from automodel.imputation.folding import Folding
from automodel.imputation.predictive import Predictive
from automodel.imputation.record import Imputation
from automodel.imputation.repeats import group_repeats
from automodel.models.ensemble.precision import without_autocast
from automodel.models.heads import CLIP, Features, Heads
from automodel.selection.stacking import stack_weights

FOLDS = 5
MOST_EXACT_ROWS = 3000  # An exact kernel takes the cube of this in time, and its square in memory.
CENTRES = 1500  # of the kernel for more rows than that
PREDICTED_AT_ONCE = 1024


@dataclass(frozen=True)
class FittedHeads:
    """What a fit ends with.

    Attributes:
        model: The weighted sum of the heads, fitted to all rows.
        task: Turns the model's outputs into predictions.
        imputation: Every row's prediction by the same sum of heads that did not see it.
        model_weights: How much each head counts. They sum to 1.
    """

    model: Heads
    task: Task
    imputation: Imputation
    model_weights: dict[str, float]

    @property
    def units(self) -> dict[str, Any]:
        """The task's, and for each number the `scale` of its errors, as a run stores them."""
        spread = self.imputation.rounds[0].arrays().get("scale")
        return self.task.units() | ({} if spread is None else {"scale": np.nanmax(spread, axis=0).tolist()})

    def predict(self, features: Features) -> Array:
        """Class probabilities, or numbers."""
        return _predict(self.model, self.task, features)


@contextmanager
def _plain_torch() -> Iterator[None]:
    """Single precision on the processor, with gradients, whatever the caller has asked of torch."""
    dtype = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        with torch.inference_mode(False), torch.device("cpu"), without_autocast():
            yield
    finally:
        torch.set_default_dtype(dtype)


@_plain_torch()
def fit_heads(
    features: Features,
    targets: Array,
    task_name: str,
    outputs: int,
    *,
    seed: int = 0,
    weights: Array | None = None,
    groups: ArrayLike | None = None,
    order: ArrayLike | None = None,
    folds: int = FOLDS,
    curved: bool = True,
) -> FittedHeads:
    """Without `groups` or an `order` in time, rows with the same features are held out together.

    Unless `curved`, there is no kernel head, and the model is linear.
    """
    weights = np.ones(len(targets)) if weights is None else np.asarray(weights, np.float64)
    counted, task = weights > 0, make_task(task_for(task_name, targets))
    targets = task.as_array(torch.tensor(targets))
    known, their_targets = features if counted.all() else features[counted], targets[counted]
    task.adapt(torch.tensor(their_targets))
    kind, scaling = TARGETS[task.name], _scaling(known)
    terms = sparse.csr_matrix((len(known), 0) if known.terms is None else known.terms, dtype=np.float32)
    points = (torch.from_numpy(known.dense) - scaling["centre"]).mul_(scaling["scale"])
    points.clamp_(-scaling["limit"], scaling["limit"])

    def repeats() -> Array | None:
        # A random sum of a row's terms tells it from the others.
        return group_repeats(np.column_stack([terms @ np.random.default_rng(0).random(terms.shape[1]), known.dense]))

    folding = Folding.of(counted, groups, order, repeats, folds, seed)
    columns = standardised(task, as_columns(task, their_targets, outputs))
    problem = Problem(points, terms, kind(columns, weights[counted] / weights[counted].mean()), folding)
    model, held_out, model_weights = _combine(problem, dict(_heads(problem, curved)), scaling)
    predictions = task.predict(torch.from_numpy(held_out)).numpy()

    def around(means: Array) -> Predictive:
        return task.predictive(means, predictions, their_targets[folding.judged])

    imputation = folding.imputation(
        around(predictions), targets, lambda rows: around(_predict(model, task, features[rows]))
    )
    return FittedHeads(model, task, imputation, model_weights)


def _scaling(features: Features) -> dict[str, Tensor]:
    """The embedding as a whole gets a variance of 1, and so do the other columns together, each for an equal part."""
    dense, count = features.dense, 0 if features.columns is None else features.columns.shape[1]
    variances, is_column = (
        dense.var(axis=0, dtype=np.float64) * (np.ptp(dense, axis=0) > 0),
        np.arange(dense.shape[1]) < count,
    )
    spreads = np.sqrt(np.where(is_column, variances * count, variances[count:].sum()))
    scaling = {
        "centre": dense.mean(axis=0, dtype=np.float64),
        "scale": np.divide(1, spreads, out=np.zeros_like(spreads), where=spreads > 0),
        "limit": CLIP / np.sqrt(np.where(is_column, count, 1)),
    }
    return {name: torch.from_numpy(values).float() for name, values in scaling.items()}


def _heads(problem: Problem, curved: bool) -> Iterator[tuple[str, Head]]:
    # An exact head holds out one group from all the others, which would let it see later rows.
    is_exact = len(problem.points) <= MOST_EXACT_ROWS and not problem.folding.plan.forward
    yield "ridge", exact_head(problem, curved=False) if is_exact else linear_head(problem, squared_error)
    if curved and problem.points.shape[1]:
        yield "kernel", exact_head(problem, curved=True) if is_exact else sampled_head(problem, CENTRES)
    for name, loss in problem.targets.likelihoods().items():
        yield name, linear_head(problem, loss)


def _combine(
    problem: Problem, heads: dict[str, Head], scaling: dict[str, Tensor]
) -> tuple[Heads, Array, dict[str, float]]:
    """Outputs are averaged, and not probabilities, so that all the heads add up to one linear and one kernel part."""
    targets, width, outputs = problem.judged, problem.points.shape[1], problem.targets.columns.shape[1]
    calibrations = [targets.calibration(head.scores) for head in heads.values()]
    calibrated = [
        scale * head.scores + shift for head, (scale, shift) in zip(heads.values(), calibrations, strict=True)
    ]
    shares = stack_weights([targets.expected(each) for each in calibrated], targets.columns, targets.weights)
    average = np.tensordot(shares, calibrated, axes=1)
    last_scale, last_shift = targets.calibration(average)

    rows = {"slopes": width, "term_slopes": problem.terms.shape[1], "coefficients": 0}
    state = {name: torch.zeros(count, outputs) for name, count in rows.items()}
    state |= {"centres": torch.zeros(0, width), "bias": torch.from_numpy(last_shift).float(), **scaling}
    for head, share, (scale, shift) in zip(heads.values(), shares, calibrations, strict=True):
        tensors = head.finish() if share else {}
        if "centres" in tensors:
            state["centres"] = tensors.pop("centres")
            state["coefficients"] = torch.zeros_like(tensors["coefficients"])
        for name, tensor in tensors.items():
            state[name] = state[name] + torch.as_tensor(last_scale * share * scale).float() * tensor
        state["bias"] = state["bias"] + torch.from_numpy(last_scale * share * shift)
    model = Heads()
    model.load_state_dict(state)
    return model.eval(), last_scale * average + last_shift, dict(zip(heads, shares.tolist(), strict=True))


def _predict(model: Heads, task: Task, features: Features) -> Array:
    outputs = torch.cat([model(part) for part in model.inputs(features).split(PREDICTED_AT_ONCE)])
    return task.predict(outputs.double()).numpy()
