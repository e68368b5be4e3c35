"""Values far outside those that a model was trained on, where its predictions are guesses."""

from collections.abc import Mapping, Sequence

import numpy as np

from automodel.arrays import Array
from automodel.data.tables.encoding import Column, column_numbers
from automodel.data.tables.values import Values

MARGIN = 0.5  # beyond either end, as a share of the range


def training_ranges(values: Values, columns: Sequence[Column], train: Array) -> dict[str, list[float]]:
    """The least and greatest training value of each column of numbers or dates that varies."""
    ranges = {}
    for column in columns:
        if column.get("scale"):
            numbers = column_numbers(values, column["name"], column)[train]
            ranges[column["name"]] = [float(np.nanmin(numbers)), float(np.nanmax(numbers))]
    return ranges


def out_of_range(
    values: Values, columns: Sequence[Column], ranges: Mapping[str, Sequence[float]]
) -> tuple[Array, list[str]]:
    """Whether each row has a value far outside the training range, and a sentence for each column that has any."""
    table, sentences = values.table, []
    flagged = np.zeros(len(table.cells), bool)
    for column in columns:
        if column["name"] in ranges:
            name, (low, high) = table.find(column["name"], "the model needs it"), ranges[column["name"]]
            far = np.abs(column_numbers(values, name, column) - (low + high) / 2) > (0.5 + MARGIN) * (high - low)
            if far.any():
                ends = [
                    np.datetime64(int(end), "D") if column["kind"] == "date" else f"{end:,.8g}" for end in (low, high)
                ]
                sentences.append(
                    f"Column {name!r} of {table.source} is far outside its training range, {ends[0]} to {ends[1]}, in "
                    f"row{'s' * int(far.sum() > 1)} {table.rows(far, 5)} "
                    f"({table.cell(name, int(far.argmax())):.30})."
                )
            flagged |= far
    return flagged, sentences
