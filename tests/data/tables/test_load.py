import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from automodel.data.splits import split_rows
from automodel.data.tables import encoding
from automodel.data.tables.formats import sizes
from automodel.data.tables.load import load_table
from automodel.data.text import write_csv
from tests.data.samples import shop
from tests.data.tables.helpers import CLEAN, FILE, column, load, tensors
from tests.toys import assert_identical


def dated(pattern):
    return shop().to_csv(index=False, date_format=pattern)


SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    "tabs": shop().to_csv(index=False, sep="\t"),
    "decimal commas": shop().to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": shop().to_csv(index=False, decimal=","),
    "excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "title": "Sales, by price\n\n" + CLEAN,
    "padded title": "price,,,,,\n,,,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,,,,\n\n"),
    "empty columns": "," + CLEAN.replace("\n", ",,\n,"),
    "trailing delimiter": CLEAN.replace("\n", ",\n").replace("grade,", "grade"),
    "spaces": CLEAN.replace(",", " , "),
    "letter case": CLEAN.replace("Bern", "BERN", 3).replace("Large", "large", 2).replace("price,grade", "PRICE,Grade"),
    "index": shop().to_csv(),
    "index twice": shop().reset_index(names="Unnamed: 0").to_csv(),
    "r": shop().to_csv(index_label=False),
    "thousands": shop().assign(price=shop().price.map("${:,.2f}".format)).to_csv(index=False),
    **{f"missing as {word}": shop().to_csv(index=False, na_rep=word) for word in ("NA", "n/a", "NULL", "-", "None")},
    **{
        form: dated(form)
        for form in ("%d.%m.%Y", "%m/%d/%y", "%d/%m/%Y", "%d %b %Y", "%B %d, %Y", "%Y-%m-%dT%H:%M:%SZ")
    },
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_equals_the_clean_one(form):
    assert_identical(tensors(load(SAVED[form])), tensors(load()))


@pytest.mark.parametrize("target", ["price", "grade"])
def test_excel_and_parquet_equal_csv(target):
    with pd.ExcelWriter("book.xlsx") as book:
        pd.DataFrame({"notes": ["none"]}).to_excel(book, sheet_name="About")
        shop().to_excel(book, sheet_name="Data", startrow=2, startcol=1, index=False)
    shop().set_index("order id").to_parquet("table.parquet")
    for path in ("book.xlsx", "table.parquet"):
        assert_identical(tensors(load_table(path, target)), tensors(load(target=target)))
    assert load_table("book.xlsx", target).places["row"].tolist() == (load(target=target).places["row"] + 2).tolist()


def test_the_encoding_is_learnt_from_the_training_rows_alone():
    splits = load()
    frame = shop().iloc[splits.places["row"] - 2]
    features = pd.DataFrame(splits.train.tensors[0].numpy(), columns=splits.source.feature_names)
    size = frame["Größe"]
    np.testing.assert_allclose(features["Größe"], ((size - size.mean()) / size.std(ddof=0)).fillna(0), atol=1e-6)
    np.testing.assert_array_equal(features["Größe is missing"], size.isna())
    np.testing.assert_array_equal(features["town = bern"], frame["town"] == "Bern")
    np.testing.assert_allclose(features["day"].corr(frame["day"].dt.day_of_year.reset_index(drop=True)), 1)
    np.testing.assert_array_equal(splits.train.tensors[1], frame["price"])
    assert splits.places["order id"].tolist() == frame["order id"].tolist()


def test_it_says_what_it_decided_and_can_be_overruled():
    assert "Identifier columns: order id." in load().source.notes
    assert load(target="grade").source.class_names == ["Large", "Small"]
    stars = shop().assign(stars=np.arange(40) % 3 * 5).to_csv(index=False)
    assert load(stars, "stars").source.class_names == ["0", "5", "10"]
    assert load(stars, "stars", task="regression").task == "regression"
    names = load(stars, categories="stars", ignore=["day", "TOWN", "grade"]).source.feature_names
    assert names == ["Größe", "Größe is missing", "stars = 0", "stars = 10", "stars = 5"]


def test_groups_stay_together_and_a_test_file_is_matched_by_name(caplog):
    frame = shop().assign(patient=np.arange(40) // 4)
    splits = load(frame.to_csv(index=False), group="patient")
    assert set(splits.places["patient"].value_counts()) == {4}
    assert set(splits.hold_out(8, 0).places["patient"].value_counts()) == {4}
    shop().iloc[:, ::-1].to_csv("test.csv", sep=";")
    assert_identical(*tensors(load(test_path="test.csv")))
    shop().assign(town="Chur").to_csv("test.csv")
    load(test_path="test.csv")
    assert "unseen in training" in caplog.text


def test_weights_follow_their_rows_and_are_no_feature():
    content = shop().assign(w=np.arange(40) / 2).to_csv(index=False)
    splits = load(content, weight="W")
    assert_identical(tensors(splits), tensors(load()))
    smaller = splits.subsample(20, 0).hold_out(5, 0)
    np.testing.assert_array_equal(smaller.weights, (smaller.places["row"] - 2) / 2)
    assert (len(smaller.val_weights), splits.weights.sum() + splits.test_weights.sum()) == (5, 390)
    for bad in ("-1", ""):
        with pytest.raises(ValueError, match=r"Row 41 .*data\.weight"):
            load(content.replace(",19.5\n", f",{bad}\n"), weight="w")


def test_rows_without_a_target_are_named(caplog):
    splits = load(shop().assign(price=shop().price.mask(np.arange(40) == 3)).to_csv(index=False))
    assert len(splits.train) + len(splits.test) == 39
    assert "are left out: 5." in caplog.text


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN, {"target": "prize"}, "Did you mean price"),
        (CLEAN.replace("A007,", "A007,1,"), {}, "Row 9 .* 7 fields"),
        (CLEAN.replace("A007,", ""), {}, "Row 9 .* 5 fields"),
        (CLEAN.replace("A007", '"A007'), {}, "Row 9 .* quotation mark"),
        (re.sub(r"A007,[^,]*", "A007,big", CLEAN), {}, "Row 9 .* 'big' in column 'Größe'.*data.missing"),
        (re.sub(r"A007,[^,]*", "A007,inf", CLEAN), {}, "Row 9 .* finite"),
        (CLEAN.replace("town", "PRICE"), {}, "2 columns named 'price'"),
        (CLEAN, {"target": "order id"}, "40 classes"),
        (CLEAN[: CLEAN.index("A004")], {}, "Too little data"),
        (CLEAN[: CLEAN.index("A000")], {}, "no rows"),
        (CLEAN.encode().replace(b"A007", b"A\xe907"), {}, "UTF-8 but for a byte in row 9"),
        ("price\n1,5\n2,7\n", {}, "Row 2 .*data.delimiter"),
        ("", {}, "not a table"),
        (bytes(range(256)), {}, "not a table"),
        (b"PK\x03\x04junk", {}, "workbook"),
        (b"PAR1junk", {}, "Parquet"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_a_bad_table_is_explained(content, options, message):
    with pytest.raises(ValueError, match=message):
        load(content, **options)


def test_what_is_ambiguous_asks_for_the_option_that_settles_it():
    with pytest.raises(ValueError, match=r"data\.decimal"):
        column("1,234", "5,678").numbers("name")
    assert column("1,234", decimal="comma").numbers("name") == [1.234]
    assert column("1,234", decimal="point").numbers("name") == [1234]
    assert column("1.234", "2,5").numbers("name").tolist() == [1234, 2.5]
    with pytest.raises(ValueError, match=r"data\.dayfirst"):
        column("01/02/1970", "03/04/1970").days("name")
    assert [column("01/02/1970", dayfirst=first).days("name") for first in (True, False)] == [31, 1]
    with pytest.raises(ValueError, match="not a date"):
        column("13/02/1970", "02/13/1970").days("name")


def test_limits_are_refused(monkeypatch):
    monkeypatch.setattr(encoding, "MAX_NUMBERS", 100)
    with pytest.raises(ValueError, match="over the limit"):
        load()
    monkeypatch.setattr(sizes, "MAX_BYTES", 100)
    with pytest.raises(ValueError, match="limit of 1 GB"):
        load()


@given(st.lists(st.integers(0, 5), min_size=20, max_size=60), st.integers(0, 99))
def test_a_split_is_a_partition_that_keeps_every_class_in_training(labels, seed):
    train, test = split_rows(len(labels), 0.2, seed, labels=np.array(labels))
    assert sorted([*train, *test]) == list(range(len(labels)))
    assert len(test) == round(0.2 * len(labels))
    assert set(np.array(labels)[train]) == set(labels)


def test_text_cannot_become_a_formula():
    write_csv(pd.DataFrame({"=name": ["=1+1", "@a", "-2+3", " +x", "-2", "a=b"], "number": -1.5}), FILE)
    written = pd.read_csv(FILE)
    assert written["'=name"].tolist() == ["'=1+1", "'@a", "'-2+3", "' +x", "-2", "a=b"]
    assert (written["number"] == -1.5).all()
