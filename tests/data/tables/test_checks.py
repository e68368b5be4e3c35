import numpy as np
import pandas as pd
import pytest

from tests.data.tables.helpers import load, said


def table(rows=200, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(rows, 3)).round(3), columns=list("abc"))
    price = (2 * frame.a + frame.b + 0.5 * rng.normal(size=rows)).round(2)
    return frame.assign(price=price, sold=np.where(price + rng.normal(size=rows) > 2, "yes", "no"))


TABLE = table()


def warnings_for(frame, target="price", **options):
    return said(load(frame.to_csv(index=False), target, **options))


@pytest.mark.parametrize("seed", range(5))
def test_a_sound_table_gets_no_warning(seed):
    assert warnings_for(table(seed=seed)) == warnings_for(table(seed=seed), "sold") == ""


@pytest.mark.parametrize(
    ("target", "hint"),
    [
        ("price", 1.2 * TABLE.price),
        ("price", np.exp(-TABLE.price)),
        ("price", pd.qcut(TABLE.price, 15, labels=list("qwertyuiopasdfg"))),
        ("price", TABLE.price - TABLE.c),
        ("sold", TABLE.sold.map({"yes": "paid", "no": "open"})),
        ("sold", TABLE.c.where(TABLE.sold == "yes")),
        ("price", TABLE.price.where(TABLE.index % 10 > 0)),
    ],
    ids=["a multiple", "a curve", "its bands", "a part of it", "another name", "filled in afterwards", "with gaps"],
)
def test_a_column_that_gives_the_target_away(target, hint):
    found = warnings_for(TABLE.assign(hint=hint), target)
    assert "Possible leak" in found
    assert "'hint'" in found
    assert "'a'" not in found


def test_a_target_that_is_a_product_of_columns():
    frame = TABLE.assign(count=1 + TABLE.index % 9, each=TABLE.c + 5)
    assert "'count', 'each' together" in warnings_for(frame.assign(price=frame["count"] * frame.each))


def test_a_code_for_missing_is_named_but_a_common_zero_is_not():
    assert "-99.0 in 'a'" in warnings_for(TABLE.assign(a=TABLE.a.where(TABLE.index % 10 > 0, -99)))
    assert warnings_for(TABLE.assign(a=(TABLE.a + 50).where(TABLE.index % 10 > 0, 0))) == ""


def test_duplicates_within_a_file_and_across_two():
    copied = pd.concat([TABLE, TABLE[3:5]]).assign(id=range(202))
    assert "Duplicate rows: 2 of the 202 in table.csv (202, 203; the first repeats row 5)" in warnings_for(copied)
    pd.concat([table(20, seed=1), TABLE[:3]]).to_csv("test.csv", sep=";")
    assert "3 of the 23 in test.csv are training rows too (22, 23, 24)" in warnings_for(TABLE, test_path="test.csv")


def test_rows_that_are_equal_by_chance_are_no_duplicates():
    assert warnings_for((TABLE[["a", "b", "price"]] > 0).astype(int)) == ""


def test_small_classes():
    assert "too small to learn, with fewer than 10 training rows: 'yess' (1)" in warnings_for(
        TABLE.assign(sold=["yess", *TABLE.sold[1:]]), "sold"
    )


def test_rows_ordered_in_time():
    days = pd.date_range("2020-01-01", periods=200)
    assert "ordered in time: they run in the order of 'day'" in warnings_for(TABLE.assign(day=days[::-1]))
    assert "order of 'year'" in warnings_for(TABLE.assign(year=2000 + np.arange(200) // 20))
    assert "ordered in time" in warnings_for(TABLE.assign(price=TABLE.price.cumsum()))
    assert warnings_for(TABLE.assign(day=days).sample(frac=1, random_state=0)) == ""
    assert warnings_for(TABLE.sort_values("price")) == ""


def test_a_wild_value_is_named_and_leaves_the_others_distinct():
    splits = load(TABLE.assign(a=[1e12, *TABLE.a[1:]]).to_csv(index=False))
    assert "in 'a' (row 2)" in said(splits)
    assert len(splits.train.tensors[0][:, 0].unique()) > 150


def test_a_label_that_only_the_test_file_has_is_no_class():
    table(40, seed=1).assign(sold=["maybe"] * 10 + ["yes"] * 30).to_csv("test.csv")
    splits = load(TABLE.to_csv(index=False), "sold", test_path="test.csv")
    assert (splits.source.class_names, len(splits.test), splits.unknown_label_share) == (["no", "yes"], 30, 0.25)
    assert "'maybe' (10)" in said(splits)
    TABLE.assign(sold="ja").to_csv("test.csv")
    with pytest.raises(ValueError, match=r"No label of test\.csv"):
        load(TABLE.to_csv(index=False), "sold", test_path="test.csv")


@pytest.mark.parametrize("error", [0.5, 1000 * TABLE.a], ids=["slightly", "wildly"])
@pytest.mark.parametrize("parts", ["a", "ab", "abcde"])
def test_a_sum_that_a_tenth_of_the_rows_break(parts, error):
    frame = TABLE.assign(**table(seed=1)[["a", "b"]].set_axis(["d", "e"], axis=1)).drop(columns="sold")
    found = warnings_for(frame.assign(price=frame[list(parts)].sum(axis=1) + error * (frame.index % 10 == 0)))
    assert f"Possible leak: {', '.join(map(repr, parts))} " in found


def test_a_target_that_is_mostly_zero_is_no_sum():
    assert warnings_for(TABLE.assign(price=TABLE.price.clip(2) - 2).drop(columns="sold")) == ""


@pytest.mark.parametrize("target", ["price", "sold"])
def test_a_text_that_spells_the_target_out(target):
    notes = [f"order {number} closed with {value} today" for number, value in enumerate(TABLE[target])]
    assert "leak: 'note'" in warnings_for(TABLE.assign(note=notes), target)
    assert warnings_for(TABLE.assign(note=notes[::-1]), target) == ""
