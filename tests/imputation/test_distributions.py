import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import kstest, norm
from sklearn.metrics import average_precision_score

from automodel.imputation.engine import impute
from automodel.imputation.posterior import fit_label_posterior
from automodel.imputation.predictive import Categorical, Gaussian
from automodel.imputation.splits import Plan


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def draw(probabilities, rng):
    return rng.multinomial(1, probabilities).argmax(axis=1)


def test_calibrated_classes_give_uniform_values_and_overconfident_ones_do_not(rng):
    logits = rng.normal(size=(5000, 5))
    labels = draw(softmax(logits, axis=1), rng)
    assert kstest(Categorical(softmax(logits, axis=1)).cdf(labels, rng), "uniform").pvalue > 0.05
    assert kstest(Categorical(softmax(3 * logits, axis=1)).cdf(labels, rng), "uniform").statistic > 0.15


def test_tied_probabilities_give_uniform_values(rng):
    probabilities = np.tile([0.2, 0.4, 0.0, 0.4], (5000, 1))
    assert kstest(Categorical(probabilities).cdf(draw(probabilities, rng), rng), "uniform").pvalue > 0.05


def test_calibrated_gaussians_give_uniform_values_and_overconfident_ones_do_not(rng):
    mean, scale = rng.normal(size=5000), rng.uniform(0.5, 2, 5000)
    targets = rng.normal(mean, scale)
    values = Gaussian(mean, scale).cdf(targets, rng)
    np.testing.assert_allclose(values, norm.cdf(targets, mean, scale))
    assert kstest(values, "uniform").pvalue > 0.05
    assert kstest(Gaussian(mean, scale / 2).cdf(targets, rng), "uniform").statistic > 0.15


def test_samples_follow_their_distributions(rng):
    labels = Categorical(np.tile([0.0, 0.7, 0.3, 0.0], (20_000, 1))).sample(rng)
    np.testing.assert_allclose(np.bincount(labels, minlength=4) / 20_000, [0, 0.7, 0.3, 0], atol=0.01)
    assert kstest(Gaussian(np.full(5000, 3.0), np.full(5000, 2.0)).sample(rng), norm(3, 2).cdf).pvalue > 0.05


@pytest.mark.parametrize(
    "matrix",
    [
        np.eye(4),
        0.6 * np.eye(4) + 0.1,
        np.array([[0.6, 0.4, 0], [0, 1, 0], [0, 0.2, 0.8]]),
        np.array([[0.7, 0.3], [0, 1]]),
    ],
    ids=["clean", "even", "uneven", "two classes"],
)
def test_the_posterior_recovers_the_noise(matrix, rng):
    logits = 5 * rng.normal(size=(8000, len(matrix)))
    truth = draw(softmax(logits, axis=1), rng)
    labels = draw(matrix[truth], rng)
    posterior = fit_label_posterior(softmax(logits / 2, axis=1), labels)
    np.testing.assert_allclose(posterior.noise_matrix, matrix, atol=0.04)
    assert posterior.doubt.mean() == pytest.approx((labels != truth).mean(), abs=0.02)
    if (labels != truth).any():
        assert average_precision_score(labels != truth, posterior.doubt) > 0.8


@pytest.mark.parametrize(
    "matrix", [np.array([[0.65, 0.35], [0, 1]]), np.array([[0.7, 0.3, 0], [0, 0.7, 0.3], [0, 0, 1]])]
)
def test_the_posterior_recovers_noise_that_the_imputers_have_learnt(matrix, rng):
    truth = rng.integers(len(matrix), size=4000)
    labels = draw(matrix[truth], rng)
    learnt = softmax(np.log(matrix[truth] + 0.01) + 0.3 * rng.normal(size=(4000, len(matrix))), axis=1)
    posterior = fit_label_posterior(learnt, labels)
    np.testing.assert_allclose(posterior.noise_matrix, matrix, atol=0.05)
    assert (posterior.probabilities.argmax(axis=1) == truth).mean() > 0.95


def test_a_rare_class_that_is_never_the_likeliest_is_not_taken_for_noise(rng):
    probabilities = softmax(np.array([3.5, 0]) + 0.7 * rng.normal(size=(5000, 2)), axis=1)
    labels = draw(probabilities, rng)
    assert fit_label_posterior(probabilities, labels).doubt[labels == 1].mean() < 0.3


def test_the_posterior_of_a_number_lies_between_the_imputers_and_the_target(rng):
    def target_posterior(means, targets):
        return impute(lambda split: Gaussian.from_errors(means[split.held_out], 1), targets, Plan()).future(
            "posterior", 0
        )

    signal, noise = rng.normal(size=(2, 20_000))
    assert np.array_equal(target_posterior(signal, signal).sample(rng), signal)
    assert np.array_equal(target_posterior(signal, noise).sample(rng), signal)
    posterior = target_posterior(signal, signal + noise)
    np.testing.assert_allclose(np.polyfit(noise, posterior.mean - signal, 1), [0.5**0.5, 0], atol=0.02)
    assert np.var(posterior.sample(rng) - signal) == pytest.approx(0.5**0.5, abs=0.03)


def test_a_class_with_no_rows_and_a_probability_of_zero_are_harmless():
    labels = np.array([0] * 20 + [1] * 20 + [2])
    posterior = fit_label_posterior(np.eye(4)[np.minimum(labels, 1)], labels)
    np.testing.assert_allclose(posterior.probabilities.sum(axis=1), 1)
    np.testing.assert_array_equal(posterior.probabilities.argmax(axis=1)[:40], labels[:40])


def test_label_issues_put_the_wrong_label_first():
    truth = np.arange(60) % 3
    labels = np.where(np.arange(60) == 7, 2, truth)
    result = impute(lambda split: Categorical(0.97 * np.eye(3)[truth[split.held_out]] + 0.01), labels, Plan())
    assert result.label_issues().iloc[0][["index", "given", "suggested"]].tolist() == [7, 2, 1]


def test_label_issues_put_the_outlier_first(rng):
    targets = np.append(rng.normal(size=50), -6.0)
    result = impute(lambda split: Gaussian(0.0 * split.held_out, np.ones(len(split.held_out))), targets, Plan())
    assert result.label_issues().iloc[0][["index", "given", "suggested"]].tolist() == [50, -6, 0]
