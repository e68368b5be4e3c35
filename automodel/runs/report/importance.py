"""Permutation importance: how much worse the test predictions get when one of the user's columns is shuffled."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from automodel.arrays import Array
from automodel.data.splits import DataSplits
from automodel.data.tables.encoding import feature_spans
from automodel.fitting.tasks import Task

# All that the model is asked to predict, whatever the table's shape.
MOST_ROWS, MOST_NUMBERS = 20_000, 1 << 27
ROWS_EACH, FEWEST_ROWS_EACH, REPEATS = 1000, 100, 5
BLOCKS = 40  # of neighbouring columns, where there are too many to shuffle one by one


@dataclass(frozen=True)
class Importance:
    """`rises` pairs each name with the rise in the loss, the largest first. The loss was `before`, on `rows` rows.

    The loss is the task's robust one. If `in_blocks`, a name stands for a run of columns.
    """

    rises: list[tuple[str, float]]
    before: float
    rows: int
    in_blocks: bool


def user_columns(splits: DataSplits) -> list[tuple[str, slice]]:
    """Each column of the user's table, and where its numbers are in the model's input."""
    if columns := splits.source.inputs.get("columns"):
        pairs = zip(columns, feature_spans(columns), strict=True)
        spans = [(column["name"], span) for column, span in pairs if span.stop > span.start]
        if "encoder" in splits.source.inputs:  # The heads take all that comes from the texts after the other columns.
            texts = ", ".join(column["name"] for column in columns if column["kind"] == "text")
            spans.append((texts, slice(spans[-1][1].stop if spans else 0, splits.input_shape[0])))
        return spans
    return [(name, slice(place, place + 1)) for place, name in enumerate(splits.source.feature_names)]


def permutation_importance(
    predict: Callable[[Iterator[Tensor]], Array], splits: DataSplits, task: Task
) -> Importance | None:
    """None for data that is no table. All the numbers that come from one column are shuffled together."""
    columns, (features, targets) = user_columns(splits), splits.test.tensors
    weights = np.ones(len(targets)) if splits.test_weights is None else splits.test_weights
    if not columns or np.count_nonzero(weights) < 2:
        return None
    budget = min(MOST_ROWS, MOST_NUMBERS // features.shape[1])
    if in_blocks := len(columns) > max(BLOCKS, budget // FEWEST_ROWS_EACH):
        blocks = [(columns[block[0]], columns[block[-1]]) for block in np.array_split(range(len(columns)), BLOCKS)]
        columns = [(f"{first} to {last}", slice(start.start, stop.stop)) for (first, start), (last, stop) in blocks]
    rng = np.random.default_rng(0)
    rows = rng.permutation(np.flatnonzero(weights))[: np.clip(budget // len(columns), 2, ROWS_EACH)]
    sample, truth = features[rows], targets[rows].numpy()
    # The rows are in random order, so turning them round is a shuffle that leaves none in its place.
    shifts = rng.permutation(len(rows) - 1)[: np.clip(budget // (len(columns) * len(rows)), 1, REPEATS)] + 1

    def batches() -> Iterator[Tensor]:
        yield sample
        for _, span in columns:
            shuffled = sample.repeat(len(shifts), 1)
            shuffled[:, span] = torch.cat([sample[:, span].roll(int(shift), 0) for shift in shifts])
            yield shuffled

    predictions = predict(batches())
    losses = task.robust_losses(predictions, np.concatenate([truth] * (len(predictions) // len(rows))))
    means = np.average(losses.reshape(-1, len(rows)), axis=1, weights=weights[rows])
    rises = means[1:].reshape(len(columns), -1).mean(axis=1) - means[0]
    ranked = [(columns[place][0], float(rises[place])) for place in np.argsort(-rises, kind="stable")]
    return Importance(ranked, float(means[0]), len(rows), in_blocks)
