"""The imputation's diagnostics as figures. They use no pyplot state and need no screen."""

import numpy as np
from matplotlib.figure import Figure

from automodel.arrays import Array
from automodel.imputation.calibration import Calibration


def qq_plot(cdf_values: Array, ratio: float, test: Calibration) -> Figure:
    """Held-out CDF values against the uniform. Calibrated imputers lie on the diagonal."""
    levels = np.linspace(0, 1, 201)
    figure = Figure(figsize=(4.5, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.plot([0, 1], [0, 1], "--", color="grey", label="calibrated")
    axes.plot(levels, np.quantile(cdf_values, levels), label=f"imputers, α = {ratio:g}")
    axes.set(xlabel="uniform quantile", ylabel="held-out CDF value", aspect="equal")
    axes.set_title(f"Q–Q plot, KS distance {test.statistic:.3g}")
    axes.legend(loc="lower right")
    return figure


def ks_plot(calibration: dict[float, Calibration], chosen: float) -> Figure:
    """The Kolmogorov–Smirnov distance at each candidate ratio, with the chosen one marked."""
    ratios = sorted(calibration)
    tests = [calibration[ratio] for ratio in ratios]
    figure = Figure(figsize=(4.5, 4.5), layout="constrained")
    axes = figure.subplots()
    colors = ["tab:blue" if ratio == chosen else "lightgrey" for ratio in ratios]
    bars = axes.bar([f"{ratio:g}" for ratio in ratios], [test.statistic for test in tests], color=colors)
    axes.bar_label(bars, [f"D = {test.statistic:.3g}\np = {test.pvalue:.2g}" for test in tests])
    axes.margins(y=0.15)
    axes.set(xlabel="resampling ratio α", ylabel="KS distance", title="Lower is better calibrated; blue is chosen")
    return figure
