"""Choosing among candidates by their loss on held-out rows, with the benefit of the doubt to the mildest."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax

from automodel.arrays import Array

# Imputers see fewer rows than the final fit, and so want more regularisation than it does.
NEAR_TIE = 1.0  # standard errors


@dataclass(frozen=True)
class Choice:
    """The candidate that was `chosen`, and the mean `held_out_loss` of each one that was tried, by name."""

    chosen: str
    held_out_loss: dict[str, float]

    @classmethod
    def among(cls, losses: Mapping[str, Array], eligible: Collection[str] | None = None) -> Self:
        """The first candidate that the best does not clearly beat. `losses` has each row's, the mildest first."""
        rivals = {name: rows for name, rows in losses.items() if eligible is None or name in eligible}
        best = min(rivals.values(), key=np.mean)
        chosen = next(name for name, rows in rivals.items() if not clearly_worse(rows, best))
        return cls(chosen, {name: float(rows.mean()) for name, rows in losses.items()})

    def __str__(self) -> str:
        tried = ", ".join(f"{name}: {loss:.4g}" for name, loss in self.held_out_loss.items())
        return f"{self.chosen} (held-out loss, {tried})"


def clearly_worse(losses: Array, others: Array, margin: float = NEAR_TIE) -> bool:
    """Whether one candidate's losses exceed another's, on the same rows, by over `margin` standard errors."""
    gaps = losses - others
    return bool(gaps.mean() > margin * gaps.std() / np.sqrt(len(gaps)))


def held_out_losses(predictions: Array, targets: Array) -> Array:
    """Each row's squared error, or its log loss at the best temperature, so that mere overconfidence is free."""
    if predictions.ndim == 1:
        return (predictions - targets) ** 2
    logits = np.log(np.maximum(predictions, np.finfo(np.float32).tiny), dtype=np.float64)

    def losses(log_sharpness: float) -> Array:
        return -log_softmax(np.exp(log_sharpness) * logits, axis=1)[np.arange(len(targets)), targets]

    return losses(minimize_scalar(lambda value: losses(value).mean(), bounds=(-4, 2), options={"xatol": 0.01}).x)


def prediction_distance(first: Array, second: Array) -> float:
    """How far apart two models' predictions are, on average: in Hellinger distance, or for numbers as they are."""
    if first.ndim == 1:
        return float(np.abs(first - second).mean())
    return float(np.linalg.norm(np.sqrt(first) - np.sqrt(second), axis=1).mean() / np.sqrt(2))
