"""How close held-out CDF values are to uniform (Algorithm 3)."""

from dataclasses import dataclass

from scipy.stats import kstest

from automodel.arrays import Array


@dataclass(frozen=True)
class Calibration:
    """The Kolmogorov–Smirnov test. Compare `statistic`: for many rows the p-values underflow to 0, and tie."""

    statistic: float
    pvalue: float


def measure_calibration(cdf_values: Array) -> Calibration:
    """Test the values against the uniform distribution."""
    result = kstest(cdf_values.ravel(), "uniform")
    return Calibration(float(result.statistic), float(result.pvalue))
