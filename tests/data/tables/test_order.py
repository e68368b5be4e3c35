import numpy as np
import pandas as pd
import pytest

from automodel.data.tables.frames import learn_frame
from automodel.errors import InputError
from tests.data.tables.helpers import load, said

RNG = np.random.default_rng(0)
DAYS = RNG.permutation(np.repeat(np.arange(40), 3))
DATES = pd.Timestamp("2023-12-15") + pd.to_timedelta(DAYS, "D")
SALES = pd.DataFrame({"when": DATES, "x": RNG.normal(size=120), "y": RNG.normal(size=120)})


def loaded(table=SALES, order="when", **options):
    return load(table.to_csv(index=False), "y", order=order, **options)


def days(places):
    return DAYS[places["row"] - 2]


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%b %d, %Y", "%Y%m%d", "%Y-%m-%dT01:00+01:00"])
def test_the_latest_dates_are_tested_on_however_they_are_written(form):
    splits = loaded(SALES.assign(when=DATES.strftime(form)))
    assert (days(splits.places).max(), days(splits.test_origin).min(), len(splits.test)) == (31, 32, 24)
    np.testing.assert_array_equal(splits.order, DATES[splits.places["row"] - 2])
    np.testing.assert_array_equal(splits.test_order, DATES[splits.test_origin["row"] - 2])
    assert splits.source.order == "when"


def test_rows_with_one_number_stay_together():
    splits = loaded(SALES.assign(when=DAYS // 7 - 2.5))
    assert (splits.order.max(), splits.test_order.min()) == (1.5, 2.5)


def test_train_size_keeps_the_latest_and_validation_comes_between():
    splits = loaded().subsample(60, 0).hold_out(10, 0)
    assert set(days(splits.places)) == set(range(12, 29))
    np.testing.assert_array_equal(splits.order, DATES[splits.places["row"] - 2])
    held = SALES[(DAYS >= 29) & (DAYS < 32)]
    np.testing.assert_array_equal(splits.val_order, held.when)
    np.testing.assert_array_equal(splits.val.tensors[1], held.y)


def test_the_column_is_a_feature_unless_it_counts_rows_or_is_ignored():
    assert "when: week sine" in loaded().source.feature_names
    assert loaded(ignore="when").source.feature_names == ["x"]
    assert loaded(SALES.assign(when=RNG.permutation(120))).source.feature_names == ["x"]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (SALES.assign(when=DATES.where(SALES.index != 4)), {}, "Row 6 .* '' in column 'when', which is not a date"),
        (SALES.assign(when=DATES.astype(str).where(SALES.index != 4, "2024-02-30")), {}, "Row 6 .* not a date"),
        (SALES.assign(when=np.where(SALES.index == 4, "soon", DAYS)), {}, "Row 6 .* 'soon' .* not a number"),
        (SALES.assign(when=DAYS % 2), {}, "too few distinct times in 'when': 2"),
        (SALES, {"group": "x"}, "data.order and data.group"),
        (SALES, {"order": "y"}, "another role"),
        (SALES, {"order": "wehn"}, r"data.order\). Did you mean when"),
    ],
)
def test_bad_times_are_refused_by_row_and_column(table, options, message):
    with pytest.raises(InputError, match=message):
        loaded(table, **options)


def test_a_test_file_follows_the_order_of_day_and_month_and_should_be_later():
    SALES[:3].assign(when=["01/02/2024", "02/02/2024", "03/01/2024"]).to_csv("test.csv", index=False)
    splits = loaded(SALES.assign(when=DATES.strftime("%d/%m/%Y")), test_path="test.csv", ignore="when")
    np.testing.assert_array_equal(splits.test_order, pd.to_datetime(["2024-02-01", "2024-02-02", "2024-01-03"]))
    assert "1 of the 3 rows of test.csv are no later than the last training row (data.order): 4." in said(splits)


def test_the_warning_about_ordered_rows_names_the_option_and_ends_with_it():
    table = SALES.sort_values("when")
    assert "pass data.order=when." in said(loaded(table, order=None))
    assert not said(loaded(table))
    frame, targets = table[["when", "x"]], table.y.to_numpy()
    assert "order=" in learn_frame(frame, targets).warnings[0]
    assert not learn_frame(frame, targets, order=np.sort(DAYS)).warnings


def test_no_score_learns_from_its_own_time_or_a_later_one():
    shops, times = RNG.integers(0, 250, 2000), RNG.integers(0, 50, 2000)
    table = pd.DataFrame({"when": times, "shop": [f"shop{number}" for number in shops]})
    table["y"] = RNG.normal(size=250)[shops] + 0.3 * RNG.normal(size=2000)
    changed = table.assign(y=table.y.where(times < 27, RNG.normal(5, 9, 2000)))

    first, second = loaded(table), loaded(changed)
    early, scores = first.order <= 27, [splits.train.tensors[0][:, -1] for splits in (first, second)]
    assert scores[0][early].equal(scores[1][early])
    assert np.corrcoef(scores[0][~early], first.train.tensors[1][~early])[0, 1] > 0.8
    rows = np.flatnonzero(first.order < 27)
    np.testing.assert_array_equal(first.fold_features(rows), second.fold_features(rows))

    first, second = (learn_frame(rows[["shop"]], rows.y.to_numpy(), order=times) for rows in (table, changed))
    np.testing.assert_array_equal(first.features[times <= 27], second.features[times <= 27])
    assert first.groups is None
