"""The warning about rows that are unlike the training rows."""

import numpy as np
import pytest
from scipy.special import expit, softmax

from automodel.uncertainty.shift import UsualPredictions


def predictions(kind, rows, seed, strength=1.0, moved=0.0):
    scores = strength * np.random.default_rng(seed).normal(size=(rows, 4)) + [moved, 0, 0, 0]
    if kind == "numbers":
        return scores * [1e-3, 1, 1, 1e6]
    return softmax(5 * scores, axis=1) if kind == "classes" else expit(5 * scores)


def usual(kind, rows=500):
    values = predictions(kind, rows, 0)
    return UsualPredictions.of_numbers(values, values) if kind == "numbers" else UsualPredictions.of(kind, values)


@pytest.fixture(params=["classes", "labels", "numbers"])
def kind(request):
    return request.param


@pytest.mark.parametrize("known", [40, 500, 20_000])
def test_it_is_quiet_on_like_rows_however_many_and_though_the_final_model_differs_a_little(kind, known):
    before = usual(kind, known)
    for seed, rows in enumerate([0, 1, *[50, 200] * 20, 100_000], start=1):
        assert before.unlike(predictions(kind, rows, seed, strength=0.9 if seed % 2 else 1.2, moved=0.1)) is None


def test_it_warns_of_moved_predictions_but_never_of_a_small_batch(kind):
    stored = UsualPredictions.from_arrays(usual(kind).to_arrays())
    with pytest.warns(UserWarning, match="These 300 rows are unlike the training rows"):
        stored.warn_if_unlike(predictions(kind, 300, 1, moved=2))
    assert stored.unlike(predictions(kind, 20, 1, moved=20)) is None


@pytest.mark.parametrize("kind", ["classes", "labels"])
def test_being_less_sure_is_a_sign_and_being_surer_is_none(kind):
    assert usual(kind).unlike(predictions(kind, 300, 1, strength=0.25))
    assert not usual(kind).unlike(predictions(kind, 30_000, 1, strength=10))


def test_differences_too_small_to_matter_are_no_sign():
    rng = np.random.default_rng(0)
    levels = rng.integers(2, size=5000).astype(float)
    assert not UsualPredictions.of_numbers(levels, levels).unlike(levels + 0.01)
    assert not UsualPredictions.of_numbers(np.full(5000, 3.0), np.full(5000, 3.0)).unlike(np.full(5000, 3.00001))
    assert not UsualPredictions.of("classes", np.tile([0.51, 0.49], (5000, 1))).unlike(np.tile([0.49, 0.51], (5000, 1)))
