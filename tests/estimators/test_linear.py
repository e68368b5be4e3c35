from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from sklearn.linear_model import Lasso, LinearRegression, Ridge

from automodel import AMLinearRegression, Regularizer
from automodel.estimators.linear.paper import _predict_in_equilibrium
from automodel.estimators.linear.paths import PATHS, LassoPath, RidgePath, settle_each_coefficient
from automodel.estimators.linear.problem import LinearProblem
from automodel.estimators.linear.samples import Sample
from automodel.estimators.linear.stacked import _fit_fold, _known_and_held_out
from automodel.imputation.splits import Plan


def data(rows, columns, seed=0, noise=1.0):
    rng = np.random.default_rng(seed)
    features, truth = rng.normal(size=(rows, columns)), np.append([3, -2, 1.5], np.zeros(columns - 3))
    return features, features @ truth + noise * rng.normal(size=rows), truth


@pytest.mark.parametrize("columns", [8, 70])
def test_the_paths_equal_scikit_learns_fits(columns):
    features, target, _ = data(30, columns)
    for strength in (1.0, 0.2, 0.03):
        lasso = Lasso(strength, fit_intercept=False, tol=1e-12, max_iter=100_000).fit(features, target)
        ridge = Ridge(2 * 30 * strength, fit_intercept=False).fit(features, target)
        for path, peer in ((LassoPath, lasso), (RidgePath, ridge)):
            np.testing.assert_allclose(
                path(Sample(features, target)).at(np.array([strength]))[0], peer.coef_, atol=1e-7
            )


def iterate(current, future, penalty, per):
    """Algorithm 1 by gradient descent, with the networks' own λ step."""
    beta = torch.zeros(current.features.shape[1], dtype=torch.float64, requires_grad=True)
    am = Regularizer([beta], penalty=penalty, per=per, rule="mean", window=30, every=1)

    def loss(sample):
        return (torch.tensor(sample.features) @ beta - torch.tensor(sample.target)).square().mean() / 2

    for step in range(900):
        beta.grad = None
        loss(current).backward()
        am.step(lambda: loss(future))
        beta.data -= 0.2 * min(1, 3 - step / 300) * beta.grad
    return beta.detach().numpy(), am.strengths()[0].numpy()


@pytest.mark.parametrize("penalty", ["l1", "l2"])
def test_the_exact_equilibrium_is_where_the_iterative_algorithm_ends(penalty):
    features, target, truth = data(60, 3)
    other = data(60, 3, seed=1)[0]
    current, future = Sample(features, target), Sample(other, 0.7 * other @ truth)
    path = PATHS[penalty](current)
    strength = path.equilibrium(future)
    coefficients, iterated = iterate(current, future, penalty, "model")
    assert strength == pytest.approx(iterated, rel=1e-3)
    np.testing.assert_allclose(path.at(np.array([strength]))[0], coefficients, atol=1e-3)
    assert path.equilibrium(Sample(other, 2 * other @ truth)) == 0


@pytest.mark.parametrize("penalty", ["l1", "l2"])
def test_the_equilibrium_for_each_coefficient_is_where_the_iterative_algorithm_ends(penalty):
    features, target, _ = data(60, 3)
    current, future = Sample(features, target), Sample(features, features @ [2, -3, 1])
    settled = settle_each_coefficient(current, future, np.zeros(3))
    np.testing.assert_allclose(settled, iterate(current, future, penalty, "weight")[0], atol=5e-3)


@pytest.mark.parametrize(("current", "future", "exact"), [(1, 2, 1), (2, 0.5, 0.5), (-2, -0.5, -0.5), (1, -1, 0)])
def test_one_mean(current, future, exact):
    samples = [Sample(np.ones((4, 1)), np.full(4, float(mean))) for mean in (current, future)]
    assert settle_each_coefficient(*samples, np.zeros(1)) == pytest.approx(exact)
    path = LassoPath(samples[0])
    assert path.at(np.array([path.equilibrium(samples[1])]))[0] == pytest.approx(exact)


def test_with_many_rows_it_is_least_squares():
    features, target, _ = data(3000, 5, noise=0.1)
    ours, theirs = AMLinearRegression(random_state=0).fit(features, target), LinearRegression().fit(features, target)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=0.005)
    assert ours.sigma_ == pytest.approx(0.1, rel=0.05)


def test_wide_data_gives_the_signal_and_honest_intervals():
    covered = []
    for seed in range(8):
        features, target, truth = data(1080, 200, seed)
        model = AMLinearRegression(random_state=seed).fit(features[:80], target[:80])
        assert np.abs(model.coef_ - truth).max() < 0.7
        lower, upper = model.predict_interval(features[80:], level=0.9).T
        covered.append((lower < target[80:]) & (target[80:] < upper))
    assert np.mean(covered) == pytest.approx(0.9, abs=0.04)


@settings(max_examples=12)
@given(st.sampled_from(["fast", "paper"]), st.integers(-6, 6), st.integers(0, 99))
def test_it_follows_the_units_of_the_data(recipe, power, seed):
    features, target, _ = data(150, 8, seed)
    units, unit = 10.0 ** np.arange(-4, 4), 10.0**power
    plain = AMLinearRegression(recipe=recipe, random_state=0).fit(features, target)
    moved = AMLinearRegression(recipe=recipe, random_state=0).fit((features + 5) * units, (target + 7) * unit)
    np.testing.assert_allclose(
        moved.predict_interval((features + 5) * units) / unit - 7, plain.predict_interval(features), atol=1e-5
    )


def along_paths(problem, splits):
    fold = _fit_fold(*_known_and_held_out(problem, splits)[0], problem.penalties)
    return vars(fold.units), [path.values for path in fold.candidates]


def in_equilibrium(problem, splits):
    return _predict_in_equilibrium(problem, splits[0]).model


@pytest.mark.parametrize("columns", [5, 40])
@pytest.mark.parametrize("imputer", [along_paths, in_equilibrium])
def test_held_out_rows_do_not_reach_an_imputer(imputer, columns):
    features, target, _ = data(30, columns)
    problem = LinearProblem(features, target, np.ones(30), None, ["l1", "l2"], "model", None)
    splits = Plan(folds=3).splits(np.arange(30), 0, 1.0)
    before = imputer(problem, splits)
    features[splits[0].held_out], target[splits[0].held_out] = 99, -99
    np.testing.assert_equal(imputer(problem, splits), before)


def coverage(model, features, target):
    lower, upper = model.predict_interval(features, level=0.9).T
    return np.mean((lower <= target) & (target <= upper))


@pytest.mark.parametrize(("columns", "signal"), [(20, 20), (150, 3)])
def test_intervals_widen_far_from_the_data(columns, signal):
    found = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        features = rng.normal(size=(580, columns)) * np.where(np.arange(580) < 80, 1, 5)[:, None]
        target = features[:, :signal].sum(axis=1) + rng.normal(size=580)
        model = AMLinearRegression(random_state=0).fit(features[:80], target[:80])
        found.append(coverage(model, features[80:], target[80:]))
    assert np.mean(found) > 0.85


def test_a_level_beyond_what_the_rows_can_vouch_for_still_widens_the_interval():
    features, target, _ = data(30, 3)
    model = AMLinearRegression(random_state=0).fit(features, target)
    assert (
        np.diff([np.diff(model.predict_interval(features[:1], level)).item() for level in (0.9, 0.99, 0.999)]) > 0
    ).all()


@pytest.mark.parametrize("recipe", ["fast", "paper"])
@pytest.mark.parametrize(("columns", "dtype"), [(6, np.float64), (6, np.float32), (70, np.float64)])
def test_a_column_that_is_constant_but_for_rounding_is_constant(recipe, columns, dtype):
    features, target, _ = data(50, columns)
    features = features.astype(dtype)
    features[:, 5] = np.where(target > 0, np.nextafter(dtype(0.3), dtype(1)), dtype(0.3))
    assert AMLinearRegression(recipe=recipe, random_state=0).fit(features, target).coef_[5] == 0


def test_a_large_sparse_matrix_is_never_made_dense():
    rng = np.random.default_rng(0)
    cells = rng.integers(400, size=3000), np.minimum(rng.zipf(1.3, size=3000), 20_000) - 1
    features = sparse.csr_array((np.ones(3000), cells), shape=(400, 20_000))
    target = features[:, :3].sum(axis=1) + 0.1 * rng.normal(size=400)
    with mock.patch.object(sparse.csr_array, "toarray", side_effect=MemoryError):
        model = AMLinearRegression(random_state=0).fit(features, target)
        assert coverage(model, features, target) > 0.85
    np.testing.assert_allclose(model.coef_[:4], [1, 1, 1, 0], atol=0.05)
    with pytest.raises(ValueError, match="dense"):
        AMLinearRegression(recipe="paper").fit(sparse.vstack([features] * 4), np.tile(target, 4))


@pytest.mark.parametrize("options", [{"penalty": "l3"}, {"per": "tensor"}, {"recipe": "slow"}])
def test_a_bad_argument_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        AMLinearRegression(**options).fit(*data(10, 3)[:2])


def test_the_papers_sigma_is_the_error_on_targets_drawn_from_the_imputers():
    features, target, _ = data(40, 60)
    model, rng = (
        AMLinearRegression("l2", recipe="paper", random_state=0).fit(features, target),
        np.random.default_rng(0),
    )
    drawn = np.array([one.sample(rng) for one in model.imputation_.rounds for _ in range(400)])
    assert model.sigma_ == pytest.approx(np.mean((drawn - model.predict(features)) ** 2) ** 0.5, rel=0.01)
