"""How far to widen each fitted atom, where the means are spread too thinly for atoms to describe them."""

import math

import numpy as np
from scipy.special import logsumexp

from automodel.arrays import Array
from automodel.estimators.normal_means.mixture import TINY, Mixture, Observations
from automodel.uncertainty.conformal import effective_rows

CONCENTRATED = 8.0  # variance of the means, in units of σ², up to which the atoms stand as they are
SHARES = 0.5 ** np.arange(1, 8)  # of the values, that an atom may be widened to reach
FEWEST_REACHED = 4  # rows
CLEARLY = 6.0  # log likelihood by which narrower atoms must win
MOST_JUDGED = 2000  # rows


def atom_widths(atoms: Array, values: Array, noise: Array, weights: Array) -> Array:
    """A standard deviation for each atom: about the distance within which a share of the values lies.

    So an atom in a crowd stays sharp, and a lone one, which has only followed its own noise, becomes wide.
    The share, which may be none, is chosen by the likelihood of each value given the others.
    """
    centre, unit = np.median(values), np.median(noise)
    atoms, values, noise = (atoms - centre) / unit, (values - centre) / unit, noise / unit
    if np.cov(values, aweights=weights, ddof=0) - np.average(noise**2, weights=weights) <= CONCENTRATED:
        return np.zeros(len(atoms))
    cells, own = Mixture.start(Observations.of(values, noise, weights)), weights / weights.sum()
    least = min(FEWEST_REACHED / effective_rows(weights), SHARES[0])
    shares = [*(share for share in SHARES if share >= least), 0.0]
    judged = np.argsort(values)[:: math.ceil(len(values) / MOST_JUDGED)]
    held_out = Observations(values[judged], noise[judged], own[judged])
    # As if one more row could lie anywhere, so that an outlier does not choose for all the others.
    background = 1 / (effective_rows(weights) * np.ptp(values))
    scores = np.array([_held_out(cells, _reach(cells, cells.atoms, share), held_out, background) for share in shares])
    # The fitted atoms are fewer and rougher than the cells, and too wide an atom only gives the raw value back.
    return unit * _reach(cells, atoms, shares[np.argmax(scores >= scores.max() - CLEARLY)])


def _reach(cells: Mixture, places: Array, share: float) -> Array:
    """The radius around each place that holds over `share` of the values, less the σ of 1 that noise explains."""
    if share == 0:
        return np.zeros(len(places))
    distances = np.abs(places[:, None] - cells.atoms)
    within = cells.weights[distances.argsort(axis=1)].cumsum(axis=1)
    radius = np.sort(distances, axis=1)[np.arange(len(places)), np.argmax(within > share + 1e-9, axis=1)]
    return np.sqrt(np.maximum(radius**2 - 1, 0))


def _held_out(cells: Mixture, widths: Array, rows: Observations, background: float) -> float:
    """The log likelihood of the rows, each with its own share taken out of its cell."""
    others = np.tile(cells.weights, (len(rows.values), 1))
    others[np.arange(len(others)), cells.nearest(rows.values)] -= rows.shares
    joint = np.log(np.maximum(others, TINY)) + cells.log_densities(rows.values, rows.sigma, widths)
    likelihoods = np.logaddexp(logsumexp(joint, axis=1), np.log(background))
    return effective_rows(rows.shares) * float(np.average(likelihoods, weights=rows.shares))
