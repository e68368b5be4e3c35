import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from automodel.estimation.steering import LARGEST_MULTIPLE, Steering


def multiples(validation, training):
    steering = Steering()
    pairs = enumerate(zip(validation, training, strict=True), 1)
    return [steering.observe(10 * check, *pair) or steering.multiple for check, pair in pairs]


FALLING = [0.8**check for check in range(20)]
RISING = [1 + check / 10 for check in range(20)]


@pytest.mark.parametrize(
    ("validation", "training"),
    [(FALLING, FALLING), ([1.0] * 20, FALLING), (RISING, [1.0] * 20), (RISING, RISING)],
    ids=["both improve", "validation is level", "training is level", "both worsen"],
)
def test_there_is_no_penalty_without_overfitting(validation, training):
    assert not any(multiples(validation, training))


def test_overfitting_raises_it_to_a_limit_and_it_falls_to_none_when_that_goes():
    found = multiples(RISING + FALLING, FALLING + [1.2] * 20)
    assert found[0] == 0 < found[1] < found[2] < found[19] == LARGEST_MULTIPLE
    assert found[-1] == 0


def test_the_rise_in_both_losses_that_a_penalty_causes_does_not_raise_it():
    found = multiples(RISING[:6], [1, 0.5, 0.6, 0.7, 0.8, 0.9])
    assert found[1] == found[-1] > 0


@given(st.lists(st.tuples(st.floats(-9, 9), st.floats(-9, 9)), min_size=1, max_size=30), st.integers(-9, 9))
def test_the_units_of_the_curves_do_not_matter(pairs, power):
    validation, training = ([round(value, 3) for value in curve] for curve in zip(*pairs, strict=True))
    found = multiples(validation, training)
    assert found == multiples([value * 2**power for value in validation], [value / 2**power for value in training])
    assert all(0 <= multiple <= LARGEST_MULTIPLE for multiple in found)


def test_a_figure_that_is_not_finite_or_comes_twice_is_passed_over():
    steering = Steering()
    steering.observe(10, 1.0, 1.0)
    before = Steering(**vars(steering))
    for check in ((10, 2.0, 0.1), (20, math.nan, 0.1), (20, 2.0, math.inf)):
        steering.observe(*check)
    assert steering == before
