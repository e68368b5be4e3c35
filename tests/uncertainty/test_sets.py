import numpy as np
import pytest
from scipy.special import expit, softmax

from automodel.uncertainty.conformal import threshold
from automodel.uncertainty.sets import SetCalibration
from automodel.uncertainty.storage import from_arrays, to_arrays


def test_the_threshold_is_the_conformal_order_statistic(caplog):
    assert threshold(np.arange(1.0, 20), 0.9) == 18
    assert threshold(np.arange(1.0, 21), 0.9) == 19
    assert not caplog.text
    assert threshold(np.arange(1.0, 9), 0.9) == 8
    assert "cannot vouch" in caplog.text


@pytest.mark.parametrize("level", [0.8, 0.9])
def test_a_rare_class_is_covered_as_often_as_a_common_one(level):
    rng = np.random.default_rng(0)
    chance = expit(-3.2 + 1.3 * rng.normal(size=40_000))
    probabilities, labels = np.column_stack([1 - chance, chance]), (rng.random(40_000) < chance).astype(int)
    calibration = SetCalibration.fit(probabilities[:10_000], labels[:10_000])
    sets, labels = from_arrays(to_arrays(calibration)).sets(probabilities[10_000:], level), labels[10_000:]
    assert sets[labels == 1, 1].mean() == pytest.approx(level, abs=0.04)
    assert level - 0.02 < sets[labels == 0, 0].mean()
    assert sets.any(axis=1).all()


def test_small_classes_are_pooled():
    rng = np.random.default_rng(0)
    probabilities = softmax(rng.normal(size=(20_000, 31)) + 6 * (np.arange(31) == 0), axis=1)
    labels = rng.multinomial(1, probabilities).argmax(axis=1)
    assert np.bincount(labels[:1500])[1:].max() < 15
    sets = SetCalibration.fit(probabilities[:1500], labels[:1500]).sets(probabilities, 0.9)
    assert sets[np.arange(20_000), labels][labels > 0].mean() == pytest.approx(0.9, abs=0.06)


def test_a_stray_label_is_not_put_in_every_set():
    labels = np.array([0, 1] * 50 + [2])
    probabilities = 0.97 * np.eye(3)[labels % 2] + 0.01
    assert not SetCalibration.fit(probabilities, labels).sets(probabilities, 0.9)[:, 2].any()


def test_sets_hold_for_the_weighted_rows():
    rng = np.random.default_rng(0)
    hard = np.arange(6000) % 10 == 0
    probabilities = softmax(rng.normal(size=(6000, 3)) * np.where(hard, 1, 20)[:, None], axis=1)
    labels = rng.multinomial(1, probabilities).argmax(axis=1)
    sets = SetCalibration.fit(probabilities, labels, weights=np.where(hard, 1000, 1)).sets(probabilities, 0.9)
    assert sets[np.arange(6000), labels][hard].mean() == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize("rare", [8, 18])
def test_a_higher_level_never_drops_a_hard_class_among_easy_ones(rare):
    rng = np.random.default_rng(0)
    labels = np.repeat(np.arange(11), [45] * 10 + [rare])
    probabilities = softmax(rng.normal(size=(len(labels), 11)) + 5 * np.eye(11)[labels] * (labels < 10)[:, None], 1)
    calibration = SetCalibration.fit(probabilities, labels)
    sets = [calibration.sets(probabilities, level) for level in (0.9, 0.95, 0.98, 0.99, 0.999)]
    assert (np.diff(np.array(sets, dtype=int), axis=0) >= 0).all()


def test_the_warning_is_for_too_few_rows_alone(caplog):
    labels, probabilities = np.arange(60) % 2, np.full((60, 2), 0.5)
    for weights in np.random.default_rng(0).uniform(1, 2, (10, 60)):
        SetCalibration.fit(probabilities, labels, weights=weights).sets(probabilities, 0.95)
    assert not caplog.text
    SetCalibration.fit(probabilities, labels).sets(probabilities, 0.99)
    assert "30 training rows cannot vouch for level=0.99" in caplog.text
