"""Several labels and several numbers, from predictions whose truth is known."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from automodel.imputation.predictive import Gaussian
from automodel.imputation.record import Imputation
from automodel.imputation.several import Bernoulli, Gaussians
from automodel.imputation.splits import Plan
from automodel.uncertainty.storage import from_arrays, to_arrays

UNITS = np.array([1e-3, 1.0, 1e6])


def labels(rows=1500, seed=0, sharpness=2.0):
    rng = np.random.default_rng(seed)
    chances = expit(sharpness * (rng.normal(size=(rows, 3)) - [0, 0.5, 1]))
    return chances, (rng.random(chances.shape) < chances).astype(int)


def numbers(rows=1500, seed=0):
    rng = np.random.default_rng(seed)
    means = rng.normal(size=(rows, 3))
    return means * UNITS, (means + rng.normal(size=means.shape) * [0.1, 0.5, 1]) * UNITS


def of_labels(chances, given, **fields):
    return Imputation.from_rounds([Bernoulli(chances)] * 2, given, Plan(), **fields)


def of_numbers(means, given, **fields):
    return Imputation.from_rounds([Gaussians.from_errors(means, means - given)], given, Plan(), **fields)


def test_cdf_values_are_uniform_only_if_the_chances_are_right():
    chances, given = labels()
    assert of_labels(chances, given).ks_pvalue > 0.01
    assert of_numbers(*numbers()).ks_pvalue > 0.01
    assert of_labels(chances.round(), given).ks_pvalue < 1e-6


@pytest.mark.parametrize("sharpness", [0.01, 0.5, 2, 8])
@pytest.mark.parametrize("flipped", [False, True])
def test_labels_that_only_overlap_are_not_doubted(sharpness, flipped):
    found = of_labels(*(1 - part if flipped else part for part in labels(sharpness=sharpness)))
    assert found.noise_rate == 0
    assert not found.label_issues()["probably_wrong"].any()


def test_missing_tags_are_found_in_their_own_label_and_direction():
    chances, truth = labels(sharpness=30)
    missing = (np.random.default_rng(1).random(truth.shape) < [0, 0.3, 0]) & (truth == 1)
    found = of_labels(chances * [1, 0.7, 1], truth - missing, class_names=np.array(["cat", "dog", "owl"]))
    assert found.noise_matrix[:, 1, 0] == pytest.approx([0, 0.3, 0], abs=0.05)
    assert found.noise_matrix[:, 0, 1] == pytest.approx([0, 0, 0], abs=0.02)
    flagged = found.label_issues().query("probably_wrong")
    assert set(zip(flagged["target"], flagged["given"], flagged["suggested"], strict=True)) == {("dog", 0, 1)}
    assert missing[flagged["index"], 1].mean() > 0.9
    assert len(flagged) > 0.85 * missing.sum()
    assert np.mean(found.future("posterior", 0).expectation().round() != truth) < missing.mean() / 4


def test_each_label_is_in_the_set_for_nine_tenths_of_the_rows_that_have_it():
    chances, truth = labels(20_000, seed=1)
    found = of_labels(*labels())
    sets = found.sets(chances)
    assert (sets * truth).sum(axis=0) / truth.sum(axis=0) == pytest.approx([0.91] * 3, abs=0.03)
    assert sets[truth == 0].mean() < 0.5
    assert found.regions().coverage(sets, truth) == pytest.approx(sets[truth == 1].mean())


def test_each_number_gets_the_interval_and_the_doubts_that_it_would_get_alone():
    (means, given), (new, truth) = numbers(), numbers(5000, seed=1)
    given[7, 0] += 5 * UNITS[0]
    found = of_numbers(means, given)
    ends, issues = found.intervals(new), found.label_issues()
    assert ((ends[..., 0] <= truth) & (truth <= ends[..., 1])).mean(axis=0) == pytest.approx([0.9] * 3, abs=0.02)
    assert issues.query("probably_wrong")[["index", "target"]].to_numpy().tolist() == [[7, 0]]
    alone = Imputation.from_rounds([Gaussian.from_errors(means[:, 2], (means - given)[:, 2])], given[:, 2], Plan())
    np.testing.assert_array_equal(ends[:, 2], alone.intervals(new[:, 2]))
    own = issues.query("target == 2").drop(columns="target").reset_index(drop=True)
    pd.testing.assert_frame_equal(own, alone.label_issues())


def test_the_choice_among_candidates_does_not_depend_on_any_numbers_unit():
    means, given = numbers()
    losses = Gaussians.held_out_losses(means, given)
    np.testing.assert_allclose(losses, Gaussians.held_out_losses(means / UNITS, given / UNITS))


@pytest.mark.parametrize(("make", "rows"), [(of_labels, labels), (of_numbers, numbers)])
def test_regions_are_stored_as_arrays(make, rows):
    values, given = (np.tile(part, 4) for part in rows(200))  # Twelve targets, whose places sort otherwise as text.
    regions = make(values, given).regions()
    np.testing.assert_array_equal(from_arrays(to_arrays(regions)).region(values, 0.8), regions.region(values, 0.8))
