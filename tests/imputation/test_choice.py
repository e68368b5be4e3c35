import numpy as np
import pytest
from scipy.special import softmax
from sklearn.metrics import log_loss

from automodel.fitting.old_choice import Choice, held_out_losses, prediction_distance


def test_a_near_tie_goes_to_the_milder_candidate_and_a_clear_gain_does_not():
    noise = np.random.default_rng(0).normal(size=400)
    noise = (noise - noise.mean()) / noise.std()  # The standard error of its mean is 0.05.
    mild = np.ones(400)
    assert Choice.among({"none": mild, "some": mild + noise - 0.04}).chosen == "none"
    choice = Choice.among({"none": mild, "some": mild + noise - 0.06, "much": mild + noise - 0.06 - noise / 1000})
    assert choice.chosen == "some"
    assert choice.held_out_loss == pytest.approx({"none": 1, "some": 0.94, "much": 0.94})


@pytest.mark.parametrize("sharpness", [0.3, 1, 5])
def test_mere_overconfidence_costs_nothing(sharpness):
    rng = np.random.default_rng(0)
    logits = rng.normal(size=(5000, 4))
    labels = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    found = held_out_losses(softmax(sharpness * logits, axis=1), labels).mean()
    assert found == pytest.approx(log_loss(labels, softmax(logits, axis=1)), abs=2e-3)


def test_the_distance_between_probabilities_is_hellingers():
    assert prediction_distance(np.eye(2), np.eye(2)[::-1]) == pytest.approx(1)
    assert prediction_distance(np.eye(2), np.full((2, 2), 0.5)) == pytest.approx(np.sqrt(1 - np.sqrt(0.5)))
