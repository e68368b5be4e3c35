"""The report's plots. They use no pyplot state and need no screen.

They hold none of the user's text, for which Matplotlib's font may lack the letters. Whatever has names is HTML.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, PercentFormatter
from torch import Tensor

from automodel.arrays import Array
from automodel.runs.report.wording import short_number

MOST_DOTS, MOST_INTERVALS = 1500, 150
BLUE, ORANGE = "#2563a8", "#c2500f"


def _axes(width: float = 4.2) -> tuple[Figure, Axes]:
    # Fixed margins, since working them out draws the figure twice.
    figure = Figure(figsize=(width, 4.0))
    axes = figure.add_axes((0.75 / width, 0.13, 1 - 0.92 / width, 0.83))
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def curves(table: pd.DataFrame) -> Figure:
    """Each loss by epoch or depth."""
    figure, axes = _axes()
    for name in table:
        axes.plot(table[name], marker="." if len(table) < 30 else "", label=name)
    axes.set(xlabel=table.index.name, ylabel="loss")
    axes.locator_params(axis="x", integer=True)
    axes.locator_params(nbins=5)
    axes.legend()
    return figure


def along_time(blocks: pd.DataFrame, is_share: bool) -> Figure:
    """The two errors in each of `Timeline.means`."""
    figure, axes = _axes(7.0)
    for stage, rows in blocks.groupby("stage"):
        axes.plot(rows["time"], rows["repeated"], ".--", color="grey")
        axes.plot(rows["time"], rows["model"], "o-", color=ORANGE if stage == "test" else BLUE, label=f"model, {stage}")
    axes.plot([], [], ".--", color="grey", label="repeating the last value")
    if blocks["time"].dtype.kind == "M":
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    axes.yaxis.set_major_formatter(PercentFormatter(1) if is_share else FuncFormatter(lambda y, _: short_number(y)))
    axes.set(ylabel="error", ylim=(0, None))
    axes.legend()
    return figure


def reliability(probabilities: Array, labels: Array, unit: str = "test rows") -> Figure:
    """How often the model is right, against how sure it is."""
    confidence, right = probabilities.max(axis=1), probabilities.argmax(axis=1) == labels
    bins = np.array_split(confidence.argsort(), np.clip(len(labels) // 25, 1, 10))
    figure, axes = _axes()
    axes.plot([0, 1], [0, 1], "--", color="grey")
    axes.plot([confidence[rows].mean() for rows in bins], [right[rows].mean() for rows in bins], "o-", color=BLUE)
    axes.set(xlabel="the model's confidence", ylabel=f"share of {unit} that are right")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    return figure


def is_skewed(values: Array, targets: Array) -> bool:
    """Whether most dots would crowd into a corner, unless the axes are logarithmic."""
    low = min(targets.min(), values.min())
    return bool(low > 0 and targets.max() > 20 * low and np.median(targets) < 0.2 * targets.max())


def predicted_and_actual(values: Array, targets: Array, intervals: Array | None, covered: Array | None) -> Figure:
    """A dot for each test row, and the intervals of some."""
    order = np.argsort(values)
    dots, some = (order[:: -(-len(order) // most)] for most in (MOST_DOTS, MOST_INTERVALS))
    figure, axes = _axes()
    skewed = is_skewed(values, targets)
    if skewed:
        axes.set(xscale="log", yscale="log")
    inside = np.ones(len(targets), bool) if covered is None else covered
    axes.plot(values[order[[0, -1]]], values[order[[0, -1]]], "--", color="grey")
    for rows, colour in ((dots[inside[dots]], BLUE), (dots[~inside[dots]], ORANGE)):
        axes.plot(values[rows], targets[rows], ".", color=colour, markersize=6 if len(dots) < 200 else 3)
    if intervals is not None:
        least = min(targets.min(), values.min()) / 2 if skewed else -np.inf
        axes.vlines(values[some], *np.maximum(intervals[some], least).T, color=BLUE, alpha=0.18, zorder=0)
    for axis, (low, high) in ((axes.xaxis, axes.get_xlim()), (axes.yaxis, axes.get_ylim())):
        axis.set_major_locator(
            LogLocator(subs=(1, 3) if high < 500 * low else (1,)) if skewed and high > 10 * low else MaxNLocator(5)
        )
        axis.set_major_formatter(FuncFormatter(lambda value, _: short_number(value)))
        axis.set_minor_formatter(NullFormatter())
    axes.set(xlabel="predicted", ylabel="actual")
    return figure


def confusion(counts: Array) -> Figure:
    """For too many classes to name."""
    figure, axes = _axes()
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    axes.imshow(shares**0.5, cmap="Blues", vmin=0, vmax=1, interpolation="nearest")
    axes.set(xlabel="predicted class", ylabel="actual class", xticks=[], yticks=[], position=(0.08, 0.08, 0.9, 0.9))
    axes.spines[:].set_visible(True)
    return figure


def strength_by_pixel(first: Tensor, shape: Sequence[int]) -> Figure:
    """The first layer's λ. A convolution has the same weights at every pixel, so its kernels are shown."""
    from automodel.integrations.lightning.callback.monitoring import (
        strength_image,  # Here, so that a table needs no Lightning.
    )

    figure, axes = _axes()
    by_pixel = first.ndim == 2 and first.shape[1] == np.prod(shape)
    image = first.mean(dim=0).view(*shape).mean(dim=0) if by_pixel else strength_image(first)
    axes.imshow(image.numpy())
    axes.set(position=(0.02, 0.02, 0.96, 0.96))
    axes.set_axis_off()
    return figure
