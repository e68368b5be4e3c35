"""The error of rows in time, beside that of repeating the last value."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import torch

from automodel.arrays import Array
from automodel.runs.report.targets import TargetPart

BLOCKS, FEWEST_IN_BLOCK = 30, 15
OUT_OF_FOLD, TEST = "out of fold", "test"


@dataclass(frozen=True)
class Timeline:
    """`rows` has the time, stage and weight of each row that was predicted, and the errors `model` and `repeated`.

    `last_values` are the test rows' predictions by repeating.
    """

    rows: pd.DataFrame
    last_values: Array

    @classmethod
    def of(cls, part: TargetPart) -> Self | None:
        """None for rows without times."""
        splits, imputation = part.splits, part.findings.imputation
        if splits.order is None or splits.test_order is None:
            return None
        repeated, tested = _last_values(part), len(splits.test)

        def stage(
            name: str, times: Array, weights: Array | None, values: Array, last: Array, truth: Array
        ) -> pd.DataFrame:
            errors = {"model": part.errors(values, truth), "repeated": part.errors(last, truth)}
            rows = pd.DataFrame({"time": times, "stage": name, "weight": 1.0 if weights is None else weights, **errors})
            # The first block has nothing before it, and so no prediction.
            return rows[(rows["weight"] > 0) & np.isfinite(values.reshape(len(rows), -1)).all(axis=1)]

        stages = [stage(TEST, splits.test_order, part.weights, part.values, repeated[-tested:], part.targets)]
        if imputation is not None:
            held_out = imputation.predictions, repeated[: len(splits.train)], imputation.targets
            stages.insert(0, stage(OUT_OF_FOLD, splits.order, splits.weights, *held_out))
        return cls(pd.concat(stages, ignore_index=True), repeated[-tested:])

    def means(self, blocks: int = BLOCKS) -> pd.DataFrame:
        """The mean errors in about so many blocks of equal size, each within a stage. No time is split."""
        stages, size = self.rows.groupby("stage")["time"], max(FEWEST_IN_BLOCK, len(self.rows) / blocks)
        block = np.ceil(stages.rank(pct=True) * np.maximum(1, stages.transform("size") // size))
        return pd.DataFrame([_mean(rows) for _, rows in self.rows.groupby(["stage", block])])


def _mean(rows: pd.DataFrame) -> dict[str, object]:
    errors = {name: np.average(rows[name], weights=rows["weight"]) for name in ("model", "repeated")}
    return {"stage": rows["stage"].iloc[0], "time": rows["time"].median(), "rows": len(rows), **errors}


def _last_values(part: TargetPart) -> Array:
    """For the training, validation and test rows in turn: the mean target at the time before each one's own."""
    splits = part.splits
    sets = [(splits.train, splits.order), (splits.val, splits.val_order), (splits.test, splits.test_order)]
    targets, times = zip(*((rows.tensors[1], times) for rows, times in sets if rows is not None), strict=True)
    ranks, guess = np.unique(np.concatenate(times), return_inverse=True)[1], part.guess()[:1]
    like = torch.empty(len(ranks), *guess.shape[1:], dtype=torch.float64)
    means = pd.DataFrame(part.task.as_soft(torch.cat(targets), like).numpy()).groupby(ranks).mean().to_numpy()
    return np.concatenate([guess, means.reshape(-1, *guess.shape[1:])])[ranks]
