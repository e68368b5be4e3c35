"""What the comparison with the paper rests on."""

import numpy as np
import pytest

from automodel.estimators.linear.paths import PATHS
from automodel.estimators.linear.samples import Sample
from scripts.studies import figures, published
from scripts.studies.linear import variance
from scripts.studies.linear_paper import mean_over_all, standardised
from scripts.studies.linear_steps import Steps, descend


def test_the_stream_is_that_of_r():
    # set.seed(123); runif(3)
    np.testing.assert_allclose(published.r_stream(123).random_raw(3) / 2**32, [0.2875775, 0.7883051, 0.4089769], 1e-6)


def test_the_replayed_coefficients_have_the_papers_standard_errors():
    """Table 2's ridge row scores coefficients that are nearly zero, so its spread is nearly that of β′Σβ."""
    drawn = [[variance(one) for one in data_sets] for data_sets in published.linear_coefficients().values()]
    ratios = np.divide([0.45, 0.85, 0.74, 1.41, 2.14, 2.36, 8.03, 8.41, 8.36], np.std(drawn, axis=1) / 10)
    np.testing.assert_allclose(ratios, 0.92, atol=0.06)


def test_a_few_errors_give_the_mean_over_all_data_sets():
    rng = np.random.default_rng(0)
    coefficients = rng.laplace(size=(100, 4))
    errors = np.array([one @ one * rng.normal(0.5, 0.02) + 0.1 * variance(one) for one in coefficients])
    mean, error = mean_over_all(errors[:16], coefficients)
    assert abs(mean - errors.mean()) < 3 * error < 0.1 * errors[:16].std()


@pytest.mark.parametrize("penalty", ["l1", "l2"])
def test_given_time_the_authors_steps_end_at_the_exact_equilibrium(penalty):
    rng = np.random.default_rng(0)
    features = standardised(rng.normal(size=(40, 3)))
    target = standardised(features @ [3, -2, 1.5] + rng.normal(size=40))
    future, path = features @ [0.5, -0.3, 0.3], PATHS[penalty](Sample(features, target))
    exact = path.at(np.array([path.equilibrium(Sample(features, future))]))
    steps = Steps(size=5e-3, tolerance=-1, limit=1500, stride=1)
    slopes, _ = descend(features, np.array([[target], [future]]), np.ones((2, 1, 40)), penalty, "model", steps)
    np.testing.assert_allclose(slopes, exact, atol=0.005)


@pytest.mark.parametrize("mean", [-0.6, 0.1, 2.0])
def test_one_mean_is_shrunk_as_the_papers_formula_says(mean):
    assert figures.one_mean(mean, 10) == pytest.approx(figures.one_mean_formula(mean, 10), abs=1e-3)
