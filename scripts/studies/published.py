"""The paper's own figures, in the order of each study's settings, and the coefficients of its linear data sets."""

import math
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy.stats import laplace

from automodel.arrays import Array
from scripts.studies.linear import COLUMNS, SETTINGS
from scripts.tables import cell

# fmt: off
# Table 1, and then Table S.4 where a line has fifteen figures. Tables S.2, S.3 and S.11 give the other lines.
NORMAL_MEANS = {
    "AM": (.196, .116, .059, .646, .497, .365, .437, .400, .324, .187, .109, .047, .643, .498, .360),
    "Raw values": (1.009, .990, .987, 1.019, .995, .989, .973, 1.005, 1.001, .992, .995, .990, 1.007, 1.014, 1.002),
    "James–Stein": (.313, .155, .069, .899, .850, .812, .535, .514, .496, .323, .150, .062, .894, .858, .813),
    "Multiple shrinkage": (.345, .180, .092, .775, .633, .519, .614, .576, .535, .384, .211, .106, .744, .629, .492),
    "Dirichlet process": (.131, .080, .043, .782, .531, .388, .531, .481, .379, .213, .107, .047, .771, .546, .375),
    "g-modeling": (.394, .390, .170, .771, .731, .729, .548, .538, .378, .414, .416, .176, .772, .740, .736),
    "Shrinkage to a grid": (.285, .159, .065, .880, .864, .829, .549, .498, .485),
    "g-modeling, 0.05": (.397, .430, .235, .765, .724, .734, .559, .603, .417),
    "g-modeling, 0.01": (.400, .440, .505, .760, .718, .729, .565, .658, .598),
    "No penalty": (.257, .141, .070, .727, .540, .391, .500, .410, .329),
}
# Table 2.
LINEAR_ERROR = {
    "L1 per model": (3.46, 2.79, 2.47, 17.68, 13.51, 12.71, 71.79, 64.88, 61.19),
    "L1 per weight": (4.24, 4.42, 4.49, 19.08, 16.34, 16.70, 70.79, 66.48, 67.39),
    "L2 per model": (3.79, 4.03, 4.16, 17.26, 15.04, 15.55, 64.92, 61.45, 62.82),
    "L2 per weight": (4.45, 4.36, 4.41, 20.07, 16.17, 16.34, 77.01, 65.74, 65.75),
    "Adaptive lasso": (6.19, 7.53, 6.45, 26.22, 25.40, 25.76, 122.94, 114.80, 128.07),
    "Lasso": (5.78, 6.34, 4.68, 25.56, 23.93, 22.68, 121.14, 112.83, 123.53),
    "Elastic net": (5.72, 6.36, 4.69, 25.33, 23.91, 22.65, 120.37, 112.03, 123.24),
    "Ridge": (6.02, 7.11, 6.18, 25.83, 25.11, 25.17, 121.06, 113.47, 125.68),
}
# Table 3.
LINEAR_COVERAGE = {
    "L1 per model": (.955, .970, .982, .952, .955, .966, .951, .952, .960),
    "L1 per weight": (.947, .950, .948, .947, .943, .942, .947, .946, .947),
    "L2 per model": (.960, .963, .966, .963, .958, .957, .961, .962, .962),
    "L2 per weight": (.956, .958, .961, .960, .954, .952, .957, .958, .957),
    "Adaptive lasso": (.923, .874, .769, .902, .873, .767, .916, .883, .833),
    "Lasso": (.923, .908, .898, .898, .885, .854, .918, .885, .859),
    "Elastic net": (.915, .893, .888, .891, .875, .847, .906, .876, .855),
    "Ridge": (.925, .871, .754, .907, .868, .764, .925, .891, .845),
}
# Table S.1: a line for each setting, and a column for each level.
LEVELS = (.9, .8, .7, .6, .5, .4, .3, .2, .1)
MIXTURE_COVERAGE = (
    (.909, .816, .722, .621, .518, .423, .313, .219, .106),
    (.919, .812, .705, .607, .497, .390, .295, .198, .105),
    (.936, .857, .766, .669, .561, .450, .338, .238, .129),
    (.889, .789, .697, .604, .508, .404, .298, .195, .085),
    (.883, .786, .681, .587, .485, .379, .285, .181, .084),
    (.946, .876, .780, .680, .566, .461, .351, .240, .115),
    (.894, .804, .708, .602, .502, .424, .327, .226, .130),
    (.905, .796, .703, .610, .492, .384, .299, .201, .098),
    (.901, .791, .707, .618, .510, .409, .301, .208, .097),
)
# Tables S.9 and S.10.
TREE_REGRET = {
    "AM": (.004, .019, .026, .022, .019, .019, .020, .017),
    "5-fold CV": (.007, .026, .033, .030, .026, .023, .022, .019),
}
TREE_CONSISTENCY = {
    "AM": (.938, .486, .512, .374, .318, .306, .268, .236),
    "5-fold CV": (.602, .278, .412, .270, .200, .228, .180, .172),
}
# fmt: on


def beside(ours: Any, theirs: Sequence[float], place: int) -> str:
    """Our figure, and in brackets the paper's if it has one at that place."""
    return f"{cell(ours)} ({theirs[place]:g})" if place < len(theirs) else cell(ours)


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def r_stream(seed: int) -> np.random.MT19937:
    """The 32-bit words that R draws after `set.seed(seed)`. It fills the twister from a congruential generator."""
    words = [seed]
    for _ in range(51 + 624):
        words.append((69069 * words[-1] + 1) % 2**32)
    stream = np.random.MT19937()
    stream.state = {"bit_generator": "MT19937", "state": {"key": np.array(words[-624:], np.uint32), "pos": 624}}
    return stream


@cache
def linear_coefficients() -> dict[tuple[float, float], Array]:
    """Those of the paper's 100 data sets in each setting, from the seed in the authors' released code.

    Only the coefficients can be replayed: their features depend on which eigenvectors LAPACK picks for Σ. The columns
    are exchangeable, so the coefficients that are not zero stand first.
    """
    stream, found = r_stream(123), {setting: np.zeros((100, COLUMNS)) for setting in SETTINGS}
    for (density, _), data_sets in found.items():
        active = math.ceil(100**density)
        for coefficients in data_sets:
            stream.random_raw(2 * 100 * COLUMNS, output=False)  # the features, at two words for a normal number
            for left in range(COLUMNS, COLUMNS - active, -1):  # the places, each by rejection from nine bits
                while (stream.random_raw() >> 16) % 512 >= left:
                    pass
            coefficients[:active] = laplace.ppf(stream.random_raw(active) / 2**32)
            stream.random_raw(2 * 100, output=False)  # the noise
    return found
