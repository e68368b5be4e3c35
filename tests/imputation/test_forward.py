"""Rows in time."""

import datetime

import numpy as np
import pandas as pd
import pytest
import torch

from automodel import InputError
from automodel.imputation.engine import impute
from automodel.imputation.predictive import Categorical, Gaussian
from automodel.imputation.several import Bernoulli, Gaussians
from automodel.imputation.splits import Plan
from automodel.imputation.times import time_ranks


@pytest.mark.parametrize("seed", range(20))
def test_every_fold_is_later_than_all_that_its_imputer_sees(seed):
    rng = np.random.default_rng(seed)
    times, folds = rng.integers(40, size=100) ** 2, int(rng.integers(2, 7))
    plan = Plan(folds=folds, ratios=[0.7] if seed % 2 else None, forward=True)
    splits = plan.splits(plan.group_codes(100, time_ranks(times, 100)), 0, 0.7)
    assert len(splits) == folds
    for split in splits:
        assert set(split.current) <= set(split.future) == set(np.flatnonzero(times < times[split.held_out].min()))
    held_out = np.concatenate([split.held_out for split in splits])
    assert sorted(held_out) == list(np.flatnonzero(times >= times[held_out].min()))


DAYS = ["2024-03-01", "2023-12-31", "2024-03-01", "2024-10-02"]


@pytest.mark.parametrize(
    "order",
    [
        DAYS,
        ["9", "8", "9", "10"],
        np.array(DAYS, "datetime64[D]"),
        pd.Series(pd.to_datetime(DAYS, utc=True), index=[9, 8, 7, 6]),
        pd.to_datetime(DAYS).to_period("M"),
        [datetime.date.fromisoformat(day) for day in DAYS],
        pd.Categorical(["mid", "start", "mid", "end"], ["start", "mid", "end"], ordered=True),
        torch.tensor([2**60 + 1, 2**60, 2**60 + 1, 2**60 + 2]),
    ],
)
def test_times_in_any_form_get_the_same_ranks(order):
    assert time_ranks(order, 4).tolist() == [1, 0, 1, 2]


@pytest.mark.parametrize(
    ("order", "message"),
    [
        ([1, 2, None, 4], "Row 2 has no time"),
        (pd.to_datetime([*DAYS[:3], None]), "Row 3 has no time"),
        (["2024-01-01", "soon", *DAYS[:2]], "Row 1 has 'soon'"),
        (["01/02/2024"] * 4, "Row 0 has '01/02/2024'"),
        ([1, 2, 3, np.inf], "Row 3 has"),
        ([1, 1, 2, 2], r"too few distinct times \(2\)"),
        ([1, 2, 3], "for 4 rows"),
    ],
)
def test_bad_times_are_named(order, message):
    with pytest.raises(InputError, match=message):
        time_ranks(order, 4)


RNG = np.random.default_rng(0)
FAMILIES = {
    "number": (RNG.normal(size=90), lambda rows: Gaussian(np.zeros(rows), np.ones(rows))),
    "class": (RNG.integers(3, size=90), lambda rows: Categorical(np.full((rows, 3), 1 / 3))),
    "labels": (RNG.integers(2, size=(90, 2)), lambda rows: Bernoulli(np.full((rows, 2), 0.4))),
    "numbers": (RNG.normal(size=(90, 2)), lambda rows: Gaussians(np.zeros((rows, 2)), np.ones((rows, 2)))),
}


@pytest.mark.parametrize(("targets", "predict"), FAMILIES.values(), ids=FAMILIES)
def test_the_first_block_is_not_predicted_or_judged_and_its_targets_are_trusted(targets, predict):
    times = np.random.default_rng(1).permutation(90)
    early = times < 30
    found = impute(lambda split: predict(len(split.held_out)), targets, Plan(forward=True), groups=times)
    assert np.isnan(found.predictions.reshape(90, -1)).all(axis=1).tolist() == early.tolist()
    assert len(found.cdf_values) == 60
    for kind in ("posterior", "imputed"):
        drawn = found.future(kind, 0).sample(np.random.default_rng(0))
        assert np.isfinite(drawn).all()
        np.testing.assert_array_equal(drawn[early], targets[early])
    issues = found.label_issues()
    assert len(issues) == targets.size
    assert (issues["verdict"] == "too early to judge").tolist() == early[issues["index"]].tolist()
    places = (issues["index"], issues["target"]) if targets.ndim > 1 else issues["index"]
    np.testing.assert_array_equal(issues["given"], targets[places])
    assert np.isfinite(found.regions(weights=np.ones(90)).region(found.predictions[~early], 0.8)).all()


def test_labels_that_change_with_time_are_ranked_but_not_called_wrong():
    rng = np.random.default_rng(0)
    old = rng.integers(3, size=900)
    changed = (np.arange(900) >= 300) & (rng.random(900) < 0.2)
    labels, chances = (old + changed) % 3, np.eye(3)[old] * 0.97 + 0.01
    timeless, found = (
        impute(lambda split: Categorical(chances[split.held_out]), labels, Plan(forward=forward), groups=range(900))
        for forward in (False, True)
    )
    assert timeless.noise_rate > 0.1
    assert found.noise_rate == 0
    assert "cannot be told from change" in found.noise_summary
    np.testing.assert_array_equal(found.future("posterior", 0).expectation(), np.eye(3)[labels])
    issues = found.label_issues()
    assert not issues["probably_wrong"].any()
    assert changed[issues["index"][: changed.sum()]].all()
