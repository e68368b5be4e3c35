"""The one chooser: candidates are compared row by row on held-out rows, and the default keeps a near tie."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from automodel.arrays import Array

# In standard errors of the difference between two candidates.
NEAR_TIE = 1.0
CLEAR_GAIN = 2.0  # To go below a default. Two fits also differ by chance, which the rows' spread does not show.
FAR_BEHIND = 3.0  # To end a walk. A loss may rise a little along a ladder before it falls.


@dataclass(frozen=True)
class Choice:
    """The candidate that was `chosen`, and the mean `held_out_loss` of each one that was tried, by name."""

    chosen: str
    held_out_loss: dict[str, float]

    @classmethod
    def among(
        cls,
        losses: Mapping[str, Array],
        default: str | None = None,
        weights: Array | None = None,
        margin: float = NEAR_TIE,
    ) -> Self:
        """The best candidate, unless there is a `default` that it does not clearly beat. `losses` has each row's."""
        means = {name: float(np.average(rows, weights=weights)) for name, rows in losses.items()}
        best = min(means, key=means.__getitem__)
        if default is None or clearly_worse(losses[default], losses[best], weights, margin):
            return cls(best, means)
        return cls(default, means)

    def __str__(self) -> str:
        tried = ", ".join(f"{name}: {loss:.4g}" for name, loss in self.held_out_loss.items())
        return f"{self.chosen} (held-out loss, {tried})" if tried else self.chosen


def walk(
    ladder: Sequence[str], default: str, row_losses: Callable[[str], Array], weights: Array | None = None
) -> Choice:
    """Go up the ladder from the `default` until a step is far behind. If none was clearly better, go down it."""
    start, losses = ladder.index(default), {default: row_losses(default)}
    for direction, margin in ((ladder[start + 1 :], NEAR_TIE), (ladder[:start][::-1], CLEAR_GAIN)):
        for name in direction:
            losses[name] = row_losses(name)
            best = min(losses.values(), key=lambda rows: np.average(rows, weights=weights))
            if clearly_worse(losses[name], best, weights, FAR_BEHIND):
                break
        choice = Choice.among({name: losses[name] for name in ladder if name in losses}, default, weights, margin)
        if choice.chosen != default:
            break
    return choice


def clearly_worse(losses: Array, others: Array, weights: Array | None = None, margin: float = NEAR_TIE) -> bool:
    """Whether one candidate's losses exceed another's, on the same rows, by over `margin` standard errors."""
    gaps = losses - others
    shares = np.full(len(gaps), 1 / len(gaps)) if weights is None else weights / weights.sum()
    mean = shares @ gaps
    return bool(mean > margin * np.linalg.norm(shares * (gaps - mean)))
