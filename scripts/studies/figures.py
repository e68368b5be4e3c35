"""The supplement's figures, drawn from our fits into docs/images. Delete a picture to draw it again."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import norm

from automodel import AMLinearRegression, AMNormalMeans
from automodel.arrays import Array
from automodel.estimators.linear.paper import impute_in_equilibrium
from automodel.estimators.linear.paths import settle_each_coefficient
from automodel.estimators.linear.problem import LinearProblem
from automodel.estimators.linear.samples import Sample
from automodel.files import atomic_write
from automodel.imputation.splits import Plan
from scripts.store import DOCS, RESULTS, Store
from scripts.studies import linear_paper, normal_means, trees
from scripts.studies.linear import SETTINGS, variance

QUANTILES = norm.ppf((np.arange(200) + 0.5) / 200)


def one_mean(mean: float, rows: int) -> float:
    """Section S.1: the imputers' average estimate, when the mean of a resample is normal around the sample's."""
    design, resampled = np.eye(len(QUANTILES)), mean + QUANTILES / np.sqrt(rows)
    current, future = Sample(design, resampled), Sample(design, np.full(len(design), mean))
    return float(settle_each_coefficient(current, future, resampled).mean())


def one_mean_formula(mean: Array, rows: int) -> Array:
    """The paper's closed form of the same."""
    distance = np.sqrt(rows) * np.abs(mean)
    return norm.cdf(distance) * mean - np.sign(mean) * (norm.pdf(0) - norm.pdf(distance)) / np.sqrt(rows)


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(3.4 * count, 3.3), layout="constrained")
    return figure, list(figure.subplots(1, count))


def _diagonal(axes: Axes, **labels: str) -> None:
    axes.axline((0, 0), slope=1, color="grey", linestyle="--", linewidth=0.8)
    axes.set(**labels)


def _qq(axes: Axes, title: str, curves: dict[str, Array]) -> None:
    for label, values in curves.items():
        axes.plot((np.arange(len(values)) + 0.5) / len(values), np.sort(values), linewidth=1, label=label)
    _diagonal(axes, title=title, xlabel="uniform quantile", ylabel="CDF value")
    axes.legend(fontsize=6)


def shrinkage() -> Figure:
    figure, (left, right) = _panels(2)
    means = np.linspace(-1, 1, 41)
    for rows in (5, 20, 100):
        (line,) = left.plot(means, one_mean_formula(means, rows), linewidth=1, label=f"n = {rows}")
        left.plot(means, [one_mean(mean, rows) for mean in means], ".", color=line.get_color(), markersize=4)
    for truth in (0, 0.5):
        sampled = truth + QUANTILES[2::5] / np.sqrt(20)
        right.plot(sampled, [one_mean(mean, 20) for mean in sampled], ".", label=f"θ = {truth}, n = 20")
    _diagonal(left, title="S.1: ours (dots), the paper's (lines)", xlabel="sample mean", ylabel="estimate")
    _diagonal(right, title="S.2", xlabel="quantile of the sample mean", ylabel="quantile of the estimate")
    left.legend()
    right.legend()
    return figure


def linear_calibration() -> Figure:
    figure, (left, right) = _panels(2)
    held_out, new = {}, {}
    for setting in SETTINGS:
        (features, target, _), name = linear_paper.data_set(setting, 0), "a = {}, τ = {}".format(*setting)
        imputation = AMLinearRegression(recipe="paper", random_state=0).fit(features[:100], target[:100]).imputation_
        held_out[name] = imputation.cdf_values
        new[name] = linear_paper.mixture_cdf(imputation, features[100:], target[100:])
    _qq(left, "S.3: new rows", new)
    _qq(right, "S.10: held-out rows", held_out)
    return figure


def ratios() -> Figure:
    figure, (left, right) = _panels(2)
    features, target, truth = linear_paper.data_set(SETTINGS[0], 0)
    problem = LinearProblem(features[:100], target[:100], np.ones(100), None, ["l1"], "model", None)
    fits = {ratio: impute_in_equilibrium(problem, Plan(1, 5, [ratio])) for ratio in (0.1, 0.3, 0.5, 1, 2, 4)}
    _qq(left, "S.6", {f"α = {ratio}, p = {fit.ks_pvalue:.2g}": fit.cdf_values for ratio, fit in fits.items()})
    right.plot(list(fits), [np.mean([one["scale"] for one in fit.models]) for fit in fits.values()], "o-")
    right.axhline(np.sqrt(variance(truth) / SETTINGS[0][1]), color="tab:red", linestyle=":", label="true σ")
    right.set(title="S.13", xlabel="ratio α", ylabel="the imputers' mean σ")
    right.legend()
    return figure


def means_calibration() -> Figure:
    figure, panels = _panels(3)
    model = partial(AMNormalMeans, recipe="paper", random_state=0)
    for number, (axes, rows) in enumerate(zip(panels, normal_means.SIZES, strict=True), 7):
        samples = {name: normal_means.data_set(name, rows, 0)[0] for name, n in normal_means.CELLS[:9] if n == rows}
        fits = {name: model().fit(values).imputation_ for name, values in samples.items()}
        curves = {f"{name}, p = {fit.ks_pvalue:.2f}": fit.cdf_values for name, fit in fits.items()}
        _qq(axes, f"S.{number}: n = {rows}", curves)
    return figure


def depths() -> Figure:
    figure, panels = _panels(2)
    gaps = trees.measured(Store(RESULTS / "trees.json"))[1]
    for axes, noise in zip(panels, (0.1, 0.3), strict=True):
        pooled = np.hstack([one for one, setting in zip(gaps, trees.SETTINGS, strict=True) if setting[1] == noise])
        axes.hist(pooled.T, list(np.arange(gaps.min() - 0.5, gaps.max() + 1)), label=["AM", "5-fold CV"])
        axes.set(title=f"S.14: σ = {noise}, all ν", xlabel="chosen depth − best depth", ylabel="data sets")
        axes.legend()
    return figure


FIGURES: dict[str, tuple[Callable[[], Figure], str]] = {
    "one-mean": (shrinkage, "The estimate of one mean, against the sample mean"),
    "linear-calibration": (linear_calibration, "Q–Q plots of the linear imputers"),
    "ratios": (ratios, "Calibration and σ at each ratio"),
    "means-calibration": (means_calibration, "Q–Q plots of the imputers for normal means"),
    "depths": (depths, "The chosen depth less the best depth"),
}


def run(_: Store) -> str:
    for name, (draw, _caption) in FIGURES.items():
        if not (path := DOCS / "images" / f"paper-{name}.png").exists():
            figure = draw()
            with atomic_write(path) as file:
                figure.savefig(file, format="png", dpi=90)
    return "\n\n".join(f"![{caption}](images/paper-{name}.png)" for name, (_, caption) in FIGURES.items())
