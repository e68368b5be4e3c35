import pickle

import numpy as np
import pytest
from scipy import optimize, stats
from sklearn.base import clone

from automodel import AMNormalMeans
from automodel.estimators.normal_means.mixture import MAX_ATOMS, Mixture, Observations
from automodel.estimators.normal_means.smoothing import atom_widths

variants = pytest.mark.parametrize("options", [{}, {"penalty": None}, {"recipe": "paper"}], ids=str)


def fit(values, sigma=1.0, **options):
    return AMNormalMeans(random_state=0, **options).fit(values, sigma)


def two_groups(rows, seed=0):
    rng = np.random.default_rng(seed)
    means, sigma = rng.choice([-2.0, 2.0], rows), rng.uniform(0.5, 1.5, rows)
    return rng.normal(means, sigma), sigma, means


@variants
def test_the_posterior_mean_is_bayes_rule_and_beats_the_data(options):
    values, sigma, means = two_groups(60)
    model = pickle.loads(pickle.dumps(clone(AMNormalMeans(random_state=0, **options)).fit(values, sigma)))
    assert (np.diff(model.atoms_) >= 0).all()
    assert model.weights_.sum() == pytest.approx(1)
    joint = model.weights_ * stats.norm.pdf(values[:, None], model.atoms_, sigma[:, None])
    np.testing.assert_allclose(model.posterior_mean(values, sigma), joint @ model.atoms_ / joint.sum(axis=1))
    assert np.mean((model.posterior_mean(values, sigma) - means) ** 2) < 0.7 * np.mean((values - means) ** 2)
    assert model.imputation_.ks_pvalue > 0.01


def test_a_fit_ends_where_the_penalty_balances_the_current_gradient():
    """Two atoms: λ = max(0, the gap between the gradients), found here by least squares on numerical gradients."""
    rng = np.random.default_rng(0)
    ones = np.ones(400)
    current, future = (Observations.of(rng.normal(np.repeat([-at, at], 200)), ones, ones) for at in (3, 2.5))
    start = Mixture(np.array([-3.0, 3.0]), np.array([0.5, 0.5]))
    fitted = start.fit(current, future, 500)
    now, ahead = (
        optimize.approx_fprime(fitted.atoms, lambda atoms, data=data: Mixture(atoms, fitted.weights).loss(data))
        for data in (current, future)
    )
    strength = optimize.nnls(np.array([[-1.0], [1.0]]), ahead - now)[0]
    assert strength > 0.1
    np.testing.assert_allclose(now + strength * [-1, 1], 0, atol=0.005)
    np.testing.assert_allclose(start.fit(future, current, 500).atoms, start.fit(future, None, 500).atoms, atol=0.005)


def test_with_many_rows_it_finds_a_normal_priors_closed_form():
    values = np.random.default_rng(0).normal(0, 5**0.5, 20_000)
    model, points = fit(values), np.array([-3.0, 0.0, 2.0])
    assert len(model.atoms_) <= MAX_ATOMS
    np.testing.assert_allclose(model.posterior_mean(points), 0.8 * points, atol=0.1)
    np.testing.assert_allclose(model.posterior_std(points), 0.8**0.5, atol=0.1)
    exact = np.transpose(stats.norm.interval(0.9, 0.8 * points, 0.8**0.5))
    np.testing.assert_allclose(model.posterior_interval(points, level=0.9), exact, atol=0.3)


def test_means_that_are_far_apart_are_not_rounded_to_a_few_atoms():
    means = np.random.default_rng(0).uniform(0, 1e5, 600)
    values = np.random.default_rng(1).normal(means)
    model = fit(values)
    lower, upper = model.posterior_interval(values).T
    assert np.mean((model.posterior_mean(values) - means) ** 2) < 1.2
    assert np.mean((lower < means) & (means < upper)) == pytest.approx(0.95, abs=0.03)


def test_widely_spread_means_do_as_well_as_by_bayes_rule_with_the_true_prior():
    rng, spread = np.random.default_rng(0), 10
    means = spread * rng.normal(size=100)
    values, trust = rng.normal(means), spread**2 / (spread**2 + 1)
    model = fit(values)
    assert np.mean((model.posterior_mean(values) - trust * values) ** 2) < 0.03
    np.testing.assert_allclose(model.posterior_std(values), trust**0.5, atol=0.1)
    lower, upper = model.posterior_interval(values).T
    assert np.mean((lower < means) & (means < upper)) == pytest.approx(0.95, abs=0.04)


def test_atoms_are_widened_only_where_the_values_are_spread_thinly():
    noise, ones = np.random.default_rng(0).normal(size=100), np.ones(100)
    # The outlier must not choose for the two groups.
    means = np.append(np.resize([-2.0, 2.0], 99), 1e4)
    widths = atom_widths(np.array([-2, 2, 1e4]), means + noise, ones, ones)
    np.testing.assert_allclose(widths, [0, 0, 1e4], rtol=0.01)
    assert not atom_widths(np.array([-6.0, 0, 6]), 2.5 * noise, ones, ones).any()


def test_the_papers_recipe_keeps_its_atoms_sharp_however_far_apart():
    values = np.array([-20, -9, 0, 1.5, 12])
    model = fit(values, recipe="paper")
    joint = model.weights_ * stats.norm.pdf(values[:, None], model.atoms_)
    np.testing.assert_allclose(model.posterior_mean(values), joint @ model.atoms_ / joint.sum(axis=1))


@variants
@pytest.mark.parametrize(("shift", "unit"), [(1e4, 1), (0, 1e-9), (-3e7, 1e6)])
def test_it_follows_a_shift_or_a_change_of_unit(options, shift, unit):
    values, sigma, _ = two_groups(12)
    moved = shift + unit * values, unit * sigma
    first, second = fit(values, sigma, **options), fit(*moved, **options)
    np.testing.assert_allclose(
        (second.posterior_mean(*moved) - shift) / unit, first.posterior_mean(values, sigma), atol=1e-3
    )
    np.testing.assert_allclose(second.posterior_std(*moved) / unit, first.posterior_std(values, sigma), atol=1e-3)


@variants
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("values", [[2.0] * 9, [0, 0, 0, 1, 1, 1], [0.3, -0.2, 0.1, 0.5, -1, 0, 1e7], [0, 1]], ids=str)
def test_ties_an_outlier_and_few_rows_work(options, values):
    model = fit(values, **options)
    assert np.abs(model.posterior_mean(values) - values).max() < 2
    lower, upper = model.posterior_interval(values).T
    assert (lower < upper).all()


@pytest.mark.parametrize(
    ("values", "sigma", "cause"),
    [([1, np.nan], 1, "NaN"), ([1, np.inf], 1, "infinity"), ([1, 2], [1, 1, 1], "length"), ([1, 2], 0, "positive"),
     ([1, 2], [1, -1], "positive"), ([1, 2], np.nan, "sigma"), ([1], 1, "Too few"),
     ([], 1, "rows"), (np.eye(2), 1, "shape")],
)  # fmt: skip
def test_bad_data_is_named(values, sigma, cause):
    with pytest.raises(ValueError, match=cause):
        fit(values, sigma)


@pytest.mark.parametrize("precise", [0.01, 0.1, 0.3])
def test_precise_rows_are_no_worse_than_their_raw_values(precise):
    rng = np.random.default_rng(0)
    model, means = fit(rng.normal(0, 2**0.5, 60)), rng.normal(size=3000)
    values = rng.normal(means, precise)
    assert np.mean((model.posterior_mean(values, precise) - means) ** 2) < 1.1 * np.mean((values - means) ** 2)
    lower, upper = model.posterior_interval(values, precise).T
    assert np.mean((lower < means) & (means < upper)) == pytest.approx(0.95, abs=0.03)


def test_the_sigma_given_to_fit_is_the_default():
    values, by_row, _ = two_groups(12)
    for sigma in (3.0, by_row):
        model = fit(values, sigma)
        for summary in (model.posterior_mean, model.posterior_std, model.posterior_interval):
            np.testing.assert_array_equal(summary(values), summary(values, sigma))
    with pytest.raises(ValueError, match="other rows"):
        model.posterior_mean(values[::-1])


def test_weights_set_each_rows_share_of_the_prior():
    values = np.random.default_rng(0).normal(np.repeat([-6, 6, 50], 15))
    model = AMNormalMeans(random_state=0).fit(values, sample_weight=np.repeat([1, 3, 0], 15))
    assert model.weights_[model.atoms_ > 0].sum() == pytest.approx(0.75, abs=0.01)
    assert model.atoms_.max() < 10
    assert len(model.imputation_.label_issues()) == 45


@pytest.mark.parametrize(("recipe", "same"), [("paper", True), ("fast", False)])
def test_without_a_penalty_only_the_papers_recipe_still_imputes_with_one(recipe, same):
    values = two_groups(6)[0]
    first, second = (fit(values, penalty=penalty, recipe=recipe) for penalty in ("gaps", None))
    assert np.array_equal(first.imputation_.cdf_values, second.imputation_.cdf_values) == same


def test_a_few_huge_means_spoil_neither_themselves_nor_the_rest():
    rng = np.random.default_rng(0)
    means = np.append(np.zeros(25), 1000 * rng.normal(size=8))
    values = rng.normal(means)
    assert np.mean((fit(values).posterior_mean(values) - means) ** 2) < np.mean((values - means) ** 2)


def test_a_new_value_far_from_all_atoms_keeps_about_its_raw_value():
    model, values = fit(two_groups(12)[0]), np.array([-100.0, 15, 1e6])
    np.testing.assert_allclose(model.posterior_mean(values), values, atol=0.2)
    exact = np.transpose(stats.norm.interval(0.95, values))
    np.testing.assert_allclose(model.posterior_interval(values), exact, rtol=0, atol=0.2)
