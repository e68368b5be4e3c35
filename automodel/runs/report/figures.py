"""The report's figures. They use no pyplot state and need no screen."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from automodel.arrays import Array
from automodel.networks.callback.monitoring import strength_image
from automodel.uncertainty.conformal import Forecast

MOST_LABELS = 25


def _axes() -> tuple[Figure, Axes]:
    figure = Figure(figsize=(4.5, 4.5), layout="constrained")
    return figure, figure.subplots()


def _short(names: Sequence[str]) -> list[str]:
    return [name if len(name) <= 24 else f"{name[:23]}…" for name in names]


def curves(table: pd.DataFrame) -> Figure:
    figure, axes = _axes()
    for name in table:
        axes.plot(table[name], marker="." if len(table) < 30 else "", label=name)
    axes.set(xlabel=table.index.name, ylabel="loss")
    axes.locator_params(axis="x", integer=True)
    axes.legend()
    return figure


def reliability(probabilities: Array, labels: Array) -> Figure:
    confidence, right = probabilities.max(axis=1), probabilities.argmax(axis=1) == labels
    bins = np.array_split(confidence.argsort(), np.clip(len(labels) // 25, 1, 10))
    figure, axes = _axes()
    axes.plot([0, 1], [0, 1], "--", color="grey")
    axes.plot([confidence[rows].mean() for rows in bins], [right[rows].mean() for rows in bins], "o-")
    axes.set(xlabel="the model's confidence", ylabel="share of test rows that are right", aspect="equal")
    return figure


def predicted_and_true(forecast: Forecast, targets: Array, name: str) -> Figure:
    order = np.argsort(forecast.values)[:: -(-len(targets) // 2000)]
    figure, axes = _axes()
    if forecast.region is not None:
        axes.fill_between(forecast.values[order], *forecast.region[order].T, alpha=0.2, linewidth=0)
    axes.plot(forecast.values[order], forecast.values[order], "--", color="grey")
    axes.plot(forecast.values[order], targets[order], ".")
    axes.set(xlabel=f"predicted {name:.30}", ylabel=f"true {name:.30}")
    return figure


def bars(names: Sequence[str], values: Sequence[float] | Array, label: str) -> Figure:
    figure, axes = _axes()
    if len(names) > 2 * MOST_LABELS:
        axes.plot(values, linewidth=0.8)
        ticks = np.linspace(0, len(names) - 1, 8).astype(int)
        axes.set_xticks(ticks, _short([names[tick] for tick in ticks]), rotation=60, ha="right")
        axes.set_ylabel(label)
        return figure
    axes.barh(range(len(names)), values)
    axes.set_yticks(range(len(names)), _short(names), fontsize=10 if len(names) <= MOST_LABELS else 6)
    axes.ticklabel_format(axis="x", scilimits=(-2, 4))
    axes.set_xlabel(label)
    axes.invert_yaxis()
    return figure


def strength_by_layer(strengths: Mapping[str, Tensor]) -> Figure:
    names = [name.removeprefix("model.") for name in strengths]
    return bars(names, [float(strength.mean()) for strength in strengths.values()], "mean λ")


def strength_by_input(first: Tensor, shape: Sequence[int], names: Sequence[str]) -> Figure:
    """A convolution has the same weights at every pixel, so its kernels are shown."""
    one_each = first.ndim == 2 and first.shape[1] == np.prod(shape)
    if names and one_each:
        return bars(names, first.mean(dim=0).numpy(), "mean λ")
    figure, axes = _axes()
    by_pixel = one_each and len(shape) == 3
    image = first.mean(dim=0).view(*shape).mean(dim=0) if by_pixel else strength_image(first)
    figure.colorbar(axes.imshow(image.numpy()), shrink=0.7, label="mean λ" if by_pixel else "λ over the largest")
    axes.set_axis_off()
    return figure


def noise_matrix(matrix: Array, names: Sequence[str]) -> Figure:
    figure, axes = _axes()
    wrong = np.where(np.eye(len(matrix), dtype=bool), np.nan, 100 * matrix)
    figure.colorbar(axes.imshow(wrong, cmap="Oranges", vmin=0, vmax=max(5, np.nanmax(wrong))), shrink=0.7, label="%")
    if len(names) <= MOST_LABELS:
        axes.set_xticks(range(len(names)), _short(names), rotation=90 if max(map(len, names)) > 2 else 0)
        axes.set_yticks(range(len(names)), _short(names))
    axes.set(xlabel="given label", ylabel="true class")
    return figure
