"""The paper's baselines, each against a closed form or a slower calculation."""

from itertools import product

import numpy as np
import pytest
from scipy import integrate, interpolate, optimize, special, stats
from sklearn.linear_model import Lasso

from scripts.studies import baselines


def test_james_stein_has_its_known_risk():
    samples = np.random.default_rng(0).normal(size=(4000, 12))
    plain, positive = (np.mean([baselines.james_stein(one, part) ** 2 for one in samples]) for part in (False, True))
    assert plain == pytest.approx(3 / 12, rel=0.06)
    assert positive < 0.85 * plain


def test_multiple_shrinkage_is_tweedies_formula_for_a_mixture_of_harmonic_marginals():
    rng = np.random.default_rng(0)
    values, targets, weights = rng.normal(size=6), rng.normal(size=(3, 6)), np.array([0.2, 0.3, 0.5])
    score = optimize.approx_fprime(values, lambda at: np.log(weights @ np.linalg.norm(at - targets, axis=1) ** -4))
    np.testing.assert_allclose(
        baselines.multiple_shrinkage(values, targets, np.log(weights)), values + score, atol=1e-5
    )


def test_far_clusters_each_draw_their_own_values():
    rng, means = np.random.default_rng(0), np.repeat([-9.0, 9.0], 5)
    values = rng.normal(means)
    estimate = baselines.shrink_to_clusters(values, np.array([-9.0, 9.0]), np.array([5, 5]), rng)
    np.testing.assert_allclose(estimate, values - 8 * (values - means) / np.sum((values - means) ** 2))


def exact_dirichlet_process(values):
    """The posterior means and the mean number of clusters, by a sum over all the partitions."""
    rows, weights, summaries = len(values), [], []
    labellings = np.array(list(product(range(rows), repeat=rows)))
    for together in np.unique(labellings[:, :, None] == labellings[:, None], axis=0):
        sizes = np.unique(together, axis=0).sum(axis=1)
        prior = integrate.quad(
            lambda a, k: a ** (k + 1) * np.exp(-4 * a) / special.poch(a, rows), 0, np.inf, (len(sizes),)
        )[0]
        covariance = together + np.eye(rows)
        weights.append(prior * special.gamma(sizes).prod() * stats.multivariate_normal.pdf(values, cov=covariance))
        summaries.append([*together @ np.linalg.solve(covariance, values), len(sizes)])
    return np.average(summaries, axis=0, weights=weights)


def test_the_dirichlet_process_sampler_finds_the_exact_posterior():
    values = np.array([-2.5, 0.3, 1.0, 3.0])
    centres, sizes, averaged = baselines.dirichlet_process(np.tile(values, (3000, 1)), np.random.default_rng(0), 40)
    *means, clusters = exact_dirichlet_process(values)
    np.testing.assert_allclose(averaged.mean(axis=0), means, atol=0.015)
    assert np.count_nonzero(sizes, axis=1).mean() == pytest.approx(clusters, abs=0.05)
    assert (centres * sizes).sum(axis=1).mean() == pytest.approx(sum(means), abs=0.1)


def test_the_spline_basis_holds_scipys_natural_spline():
    grid = np.linspace(-2, 3, 51)
    spline = interpolate.CubicSpline(grid[::10], [1, -2, 0, 4, 3, -1], bc_type="natural")(grid)
    basis = baselines.natural_splines(grid)
    assert basis.shape == (51, 5)
    np.testing.assert_allclose(basis @ np.linalg.lstsq(basis, spline)[0], spline - spline.mean(), atol=1e-9)


@pytest.mark.parametrize("rows", [3, 40])
def test_the_g_prior_is_what_a_search_without_gradients_finds(rows):
    values, grid = np.random.default_rng(0).normal(size=rows), np.linspace(-3, 3, 31)
    basis, density = baselines.natural_splines(grid), stats.norm.pdf(values[:, None], grid)
    best = optimize.minimize(
        lambda at: np.linalg.norm(at) - np.log(density @ special.softmax(basis @ at)).sum(),
        np.zeros(5),
        method="Powell",
        tol=1e-9,
    )
    np.testing.assert_allclose(baselines.g_prior(values, grid), special.softmax(basis @ best.x), atol=1e-4)


@pytest.mark.parametrize("estimate", [baselines.g_modeling, baselines.maximum_likelihood])
def test_with_many_rows_a_learnt_prior_gives_a_normal_priors_closed_form(estimate):
    values = np.random.default_rng(0).normal(0, 2, 2000)
    assert np.abs(estimate(values) - 0.75 * values).mean() < 0.07


def test_the_adaptive_lasso_thresholds_each_orthogonal_column_by_its_own_amount():
    features = np.linalg.qr(np.random.default_rng(0).normal(size=(30, 4)))[0] * 30**0.5
    fitted, pilot = np.array([2.0, -1.0, 0.4, 0.4]), np.array([2.0, -0.5, 0.1, -1.0])
    found = baselines.adaptive_lasso(Lasso(0.1, fit_intercept=False), features, features @ fitted, pilot)
    np.testing.assert_allclose(found, [1.95, -0.8, 0, 0.3], atol=1e-9)
