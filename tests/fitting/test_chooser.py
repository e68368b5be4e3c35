import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import ttest_rel, zscore
from sklearn.metrics import log_loss

from automodel.imputation.predictive import Categorical
from automodel.selection.chooser import Choice, clearly_worse, walk

NOISE = zscore(np.random.default_rng(0).normal(size=400))  # The standard error of its mean is 0.05.


def test_the_default_keeps_a_near_tie_and_loses_to_a_clear_gain():
    mild = np.ones(400)
    assert Choice.among({"none": mild + NOISE - 0.04, "mild": mild}, "mild").chosen == "mild"
    assert Choice.among({"none": mild + NOISE - 0.04, "mild": mild}).chosen == "none"
    choice = Choice.among({"none": mild + NOISE - 0.06, "mild": mild}, "mild")
    assert choice.chosen == "none"
    assert choice.held_out_loss == pytest.approx({"none": 0.94, "mild": 1})


@pytest.mark.parametrize("seed", range(20))
def test_clearly_worse_is_a_paired_t_test(seed):
    first, second = np.random.default_rng(seed).normal([[0.05], [0]], size=(2, 1000))
    assert clearly_worse(first, second) == (ttest_rel(first, second).statistic > 1)


def test_a_row_without_weight_has_no_say():
    losses = {"default": np.append(np.ones(50), 0), "other": np.append(np.zeros(50), 1e6)}
    assert Choice.among(losses, "default", np.append(np.ones(50), 0)).chosen == "other"


@pytest.mark.parametrize(
    ("means", "tried", "chosen"),
    [
        ([3, 2, 1, 2, 0], "bcd", "c"),
        ([1, 2, 3, 0, 0], "bca", "a"),
        ([3, 2, 3, 0, 0], "bca", "b"),
        ([3, 2, 2, 1, 0], "bcde", "e"),
    ],
    ids=["up", "down", "stays", "over a plateau"],
)
def test_a_walk_stops_at_a_step_that_is_far_behind(means, tried, chosen):
    asked = []
    choice = walk("abcde", "b", lambda name: asked.append(name) or means["abcde".index(name)] + NOISE)
    assert ("".join(asked), choice.chosen) == (tried, chosen)
    assert list(choice.held_out_loss) == sorted(tried)


@pytest.mark.parametrize("sharpness", [0.3, 1, 5])
def test_mere_overconfidence_costs_nothing(sharpness):
    rng = np.random.default_rng(0)
    logits = rng.normal(size=(5000, 4))
    labels = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    found = Categorical.held_out_losses(softmax(sharpness * logits, axis=1), labels).mean()
    assert found == pytest.approx(log_loss(labels, softmax(logits, axis=1)), abs=2e-3)


@pytest.mark.parametrize(("better", "chosen"), [("strong", "strong"), ("none", "mild")])
def test_going_below_the_default_takes_more_evidence_than_going_above(better, chosen):
    choice = walk(["none", "mild", "strong"], "mild", lambda name: (NOISE - 0.075) * (name == better))
    assert choice.chosen == chosen
