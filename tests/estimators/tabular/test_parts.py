"""The kernel model, the trees, the links and the weights, each against scikit-learn, SciPy or a closed form."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import softmax
from sklearn.ensemble import ExtraTreesClassifier, ExtraTreesRegressor
from sklearn.kernel_ridge import KernelRidge
from sklearn.preprocessing import robust_scale

from automodel import InputError
from automodel.estimators.tabular import boosting, kernel, stacking
from automodel.estimators.tabular.forest import forest_as_arrays
from automodel.estimators.tabular.log_scale import LogScale
from automodel.estimators.tabular.problem import Candidate
from automodel.models.ensemble.model import Ensemble
from automodel.models.ensemble.network import Networks
from automodel.models.ensemble.scaling import Link, RobustScaler
from automodel.models.ensemble.trees import Forest
from automodel.selection.stacking import stack_weights
from tests.estimators.tabular.problems import equal_gains, problem_of, target_of, waves

NEW = torch.from_numpy(waves(200, seed=1)[0])


def guess(problem, noise, cost=0.0, seed=0):
    predictions = problem.truth + noise * np.random.default_rng(seed).normal(size=problem.truth.shape)
    return Candidate(f"guess {seed}", predictions, problem.losses(predictions), None, None, cost)


@pytest.mark.parametrize("leaves", [None, 31], ids=["by descent", "by masks"])
def test_a_forest_in_arrays_predicts_as_scikit_learns(leaves):
    inputs, target = waves(300)
    fitted = ExtraTreesRegressor(4, max_leaf_nodes=leaves, random_state=0).fit(inputs, target)
    # Rows that lie on a threshold, as nearly as single precision allows.
    rows = torch.cat([NEW, torch.tensor(fitted[0].tree_.threshold[:, None]).float().expand(-1, 4)])
    np.testing.assert_allclose(forest_as_arrays(fitted, target_of(1))(rows)[:, 0], fitted.predict(rows), atol=1e-6)

    fitted = ExtraTreesClassifier(4, max_leaf_nodes=leaves, random_state=0).fit(inputs, 2 * (target > 0))
    shares = forest_as_arrays(fitted, target_of(3))(NEW).exp() - 0.01 / 3
    np.testing.assert_allclose(shares, np.insert(fitted.predict_proba(NEW), 1, 0, axis=1), atol=1e-6)


@pytest.mark.parametrize("child", [0, 10**6])
def test_a_stored_tree_that_never_ends_is_refused(child):
    arrays = forest_as_arrays(ExtraTreesRegressor(1, random_state=0).fit(*waves(20)), target_of(1)).arrays()
    arrays["child"][0] = child
    with pytest.raises(InputError, match="never ends"):
        Forest(**arrays)


@pytest.mark.parametrize("outputs", [1, 2, 3])
def test_boosted_trees_in_arrays_predict_as_scikit_learns(monkeypatch, outputs):
    monkeypatch.setattr(boosting, "STAGES", (2,))
    monkeypatch.setattr(boosting, "MOST_ROUNDS", 10)
    fits, fit = [], boosting._Booster.fit
    monkeypatch.setattr(boosting._Booster, "fit", lambda *args: fits.append((args[0], fit(*args))) or fits[-1][1])
    problem = problem_of(*waves(400, outputs), outputs, np.arange(400) % 3 + 1.0)
    (candidate,), _ = boosting.boosting_candidates(problem, [guess(problem, 1e3)], None)
    scores = candidate.finish()(torch.from_numpy(problem.whole.inputs))
    booster, (fitted,) = fits[-1]
    found = scores[:, 0] if outputs == 1 else scores.softmax(dim=1)
    expected = (fitted.predict if outputs == 1 else fitted.predict_proba)(booster.binned(problem.whole.inputs))
    assert expected.std() > 0.1
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_kernel_model_is_weighted_kernel_ridge_in_a_metric_that_finds_the_columns_that_matter():
    (inputs, target), weights = waves(300), np.arange(300) % 3 / 2 + 0.5
    problem = problem_of(inputs, target, weights=weights)
    model = kernel._fit(problem, problem.whole, np.ones(4, dtype=np.float32), 0.1)

    def similarity(rows):
        return np.exp(-np.sqrt(cdist(rows @ model.metric.numpy(), inputs @ model.metric.numpy()) ** 2 + 1e-5))

    mean = np.average(target, weights=weights)
    reference = KernelRidge(0.1, kernel="precomputed").fit(similarity(inputs), target - mean, weights)
    np.testing.assert_allclose(model(NEW)[:, 0], mean + reference.predict(similarity(NEW.numpy())), atol=2e-3)
    stretch = model.metric.norm(dim=1)
    assert stretch[:2].min() > 2 * stretch[2:].max()


def test_the_gains_of_boosting_show_the_kernel_model_a_few_columns_among_many(monkeypatch):
    monkeypatch.setattr(boosting, "STAGES", (2,))
    monkeypatch.setattr(boosting, "MOST_ROUNDS", 20)
    problem = problem_of(*waves(400, columns=60))
    _, gains = boosting.boosting_candidates(problem, [guess(problem, 1)], None)
    weighed, alike = (kernel.kernel_candidate(problem, one).losses.mean() for one in (gains, equal_gains(problem)))
    assert weighed < 0.2 * alike


def test_boosting_stops_where_it_adds_nothing_to_the_other_models(monkeypatch):
    monkeypatch.setattr(boosting, "MOST_ROUNDS", 20)
    reached, fit = [], boosting._Booster.fit
    monkeypatch.setattr(boosting._Booster, "fit", lambda *args: reached.append(args[-1]) or fit(*args))
    problem = problem_of(*waves(100))
    boosting.boosting_candidates(problem, [guess(problem, 0.01)], None)
    assert max(reached) == boosting.STAGES[0]
    boosting.boosting_candidates(problem, [guess(problem, 10)], None)
    assert max(reached) > boosting.STAGES[0]


@pytest.mark.parametrize(("share_of_its_worth", "kept"), [(0.5, 2), (2, 1)])
def test_a_model_is_dropped_if_it_costs_more_than_it_adds(share_of_its_worth, kept):
    # Averaging independent errors of 1 and 3 gives a loss of 0.9, so without the second it is a ninth higher.
    problem = problem_of(*waves(20_000))
    candidates = [guess(problem, 1), guess(problem, 3, cost=share_of_its_worth / 9 / stacking.PRICE, seed=1)]
    assert [one.kind for one in stacking._worth_their_time(problem, candidates)] == ["guess 0", "guess 1"][:kept]


def test_scaling_is_by_median_and_quartiles_with_a_smooth_clip():
    features = np.random.default_rng(0).lognormal(size=(101, 3)).astype(np.float32)
    features[0, 0], features[:, 1], features[:95, 2], features[95:, 2] = 1e30, 7, 0, 5
    scaled, plain = RobustScaler.fit(features)(torch.from_numpy(features)), robust_scale(features.astype(float))[:, 0]
    np.testing.assert_allclose(scaled[:, 0], plain / np.sqrt(1 + (plain / 3) ** 2), atol=1e-5)
    assert not scaled[:, 1].any()
    assert scaled[-1, 2] == pytest.approx(1 / np.sqrt(1 + 1 / 9))


def test_calibration_undoes_overconfidence_and_a_wrong_prior():
    rng = np.random.default_rng(0)
    logits = rng.normal(size=(5000, 3)) * 2
    labels = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    scores = 5 * logits + [4, 0, -3]
    found = target_of(3).link(scores, np.eye(3)[labels], np.ones(5000))(torch.from_numpy(scores))
    np.testing.assert_allclose(found, softmax(logits, axis=1), atol=0.05)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_way_back_from_a_log_scale_gives_means_and_not_medians(sign):
    rng = np.random.default_rng(0)
    signal = rng.normal(size=20_000) / 2
    targets = sign * np.exp(signal + 0.7 * rng.normal(size=20_000))
    scale = LogScale.for_skewed(targets)
    scores = scale.apply(sign * np.exp(signal))
    found = scale.link(scores, targets, np.ones(20_000))(torch.from_numpy(scores)[:, None])[:, 0]
    assert np.median(np.abs(found.numpy() / (sign * np.exp(signal + 0.7**2 / 2)) - 1)) < 0.03
    assert LogScale.for_skewed(signal) is None


def test_the_weights_minimise_the_squared_error_on_the_simplex():
    rng = np.random.default_rng(0)
    truth, row_weights = rng.normal(size=(300, 2)), rng.random(300)
    predictions = [truth + size * rng.normal(size=truth.shape) for size in (1, 1.5, 2)]
    best = minimize(
        lambda weights: row_weights @ np.square(np.tensordot(weights, predictions, 1) - truth).sum(axis=1) / 300,
        np.ones(3) / 3,
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda weights: weights.sum() - 1},
    )
    found = stack_weights([*predictions, truth + 100], truth, row_weights)
    np.testing.assert_allclose(found, [*best.x, 0], atol=2e-3)
    np.testing.assert_allclose(stack_weights([truth + 1, truth], truth, row_weights), [0, 1])


def test_disagreement_is_the_variance_among_the_ensembles_of_single_folds():
    features = torch.randn(30, 3)
    scaler, weights = RobustScaler.fit(features.numpy()), torch.tensor([0.25, 0.75])
    designs = [Networks.random(4, embedding, 3, torch.arange(3), 8, 1, seed=embedding) for embedding in (0, 4)]

    def ensemble(members):
        links = [Link(scale=2.0, shift=0.0), Link(scale=2.0, shift=0.0), Link(scale=1.0, shift=0.0)]
        return Ensemble().fill(scaler, [design.select(members) for design in designs], links, weights)

    single = np.stack([ensemble(torch.tensor([fold]))(features).numpy() for fold in range(4)])
    assert ensemble(torch.arange(4)).disagreement(features) == pytest.approx(single.var(axis=0).mean(), rel=1e-4)
