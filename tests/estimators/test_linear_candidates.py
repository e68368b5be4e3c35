"""Each quick way to the paths gives what scikit-learn fits to the same weighted rows."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import Lasso, Ridge
from sklearn.preprocessing import StandardScaler

from automodel.estimators.linear import samples
from automodel.estimators.linear.candidates import SOLVED, lasso_candidates, ridge_candidates
from automodel.estimators.linear.paths import GRID_SIZE, L1_GRID, L2_GRID, settle_each_coefficient
from automodel.estimators.linear.samples import Moments, Rows


def rows_of(count, columns, form=np.asarray):
    rng = np.random.default_rng(0)
    features = rng.exponential(size=(count, columns)) * (rng.random((count, columns)) < 0.4)
    target = features[:, :3] @ [3, -2, 1.5] + rng.normal(size=count)
    return Rows(form(features), target, rng.uniform(0.2, 1.8, count), np.arange(count)), features


@pytest.mark.parametrize(
    ("shape", "form", "summary"),
    [
        ((200, 10), np.asarray, Moments.of),
        ((600, 40), np.asarray, Moments.of),
        ((600, 40), sparse.csr_array, Moments.of),
        ((60, 1000), np.asarray, lambda rows: rows),
        ((80, 200), sparse.csr_array, lambda rows: rows),
    ],
    ids=["few columns", "gram", "sparse gram", "screened", "sparse"],
)
def test_the_candidates_are_the_lasso_and_the_ridge(shape, form, summary, monkeypatch):
    monkeypatch.setattr(samples, "CHUNK", 1)
    rows, dense = rows_of(*shape, form)
    data, weights = summary(rows), rows.weights / rows.weights.mean()
    units, sample = data.units, data.sample(data.units)
    standard = StandardScaler().fit_transform(dense, sample_weight=weights)
    target = StandardScaler().fit_transform(rows.target[:, None], sample_weight=weights)[:, 0]
    top = np.abs((weights * target) @ standard).max() / len(target)
    curvature = np.linalg.norm(standard * np.sqrt(weights)[:, None], 2) ** 2
    lasso, ridge = (fit(sample).mix(np.eye(GRID_SIZE), sample) for fit in (lasso_candidates, ridge_candidates))
    for point in (3, 10, 18):
        peer = Lasso(top * L1_GRID[point], tol=1e-8, max_iter=10_000).fit(standard, target, weights)
        np.testing.assert_allclose(lasso[point], peer.coef_, atol=0.005 if point in SOLVED else 0.02)
        peer = Ridge(curvature * L2_GRID[point]).fit(standard, target, weights)
        np.testing.assert_allclose(ridge[point], peer.coef_, atol=1e-6)
    slopes, intercepts = units.restore(ridge)
    errors = rows.weights @ (dense @ slopes.T + intercepts - rows.target[:, None]) ** 2
    np.testing.assert_allclose(data.squared_errors(units, slopes, np.ones(1))[0], errors, atol=1e-8)


def test_each_coefficient_settles_alike_in_every_form():
    found = []
    for form, summary in ((np.asarray, None), (sparse.csr_array, None), (np.asarray, Moments.of)):
        rows, dense = rows_of(50, 4, form)
        future = Rows(rows.features, dense @ [2, -3, 1, 0], rows.weights, rows.index)
        current, ahead = ((summary(part) if summary else part).sample(rows.units) for part in (rows, future))
        found.append(settle_each_coefficient(current, ahead, np.zeros(4)))
    np.testing.assert_allclose(found[1:], [found[0]] * 2, atol=1e-7)
