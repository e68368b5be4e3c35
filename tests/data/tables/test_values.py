import numpy as np
import pandas as pd
import pytest

from automodel.compat.tables import VERSION_1
from automodel.data.tables.kinds import infer_kind
from automodel.data.tables.new_rows import TableEncoder
from tests.data.samples import shop
from tests.data.tables.helpers import FILE, column, load, said, tensors
from tests.toys import assert_identical

NAN = np.nan


def features(splits):
    return dict(zip(splits.source.feature_names, splits.train.tensors[0].numpy().T, strict=True))


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["12 kg", "3.5kg", "7", "500 g", "2 KG"], [12, 3.5, 7, 0.5, 2]),
        (["12,5 m²", "1.200,5 m²"], [12.5, 1200.5]),
        (["-3 °C", "20 °C"], [-3, 20]),
        (["1 year", "2 years", "6 months"], [1, 2, 0.5]),
        (["5 шт.", "12 шт."], [5, 12]),
        (["6.1 l/100km", "7 l/100 km"], [6.1, 7]),
        (["($12.00)", "$(1,200.50)", "-$3", "$4", "5.00-", "(7)", "$ -"], [-12, -1200.5, -3, 4, -5, -7, NAN]),
        (["(12,50 €)", "EUR 3,5", "4 EUR", "12,-"], [-12.5, 3.5, 4, 12]),
        (["R$ 1.234,50", "R$ 2,00"], [1234.5, 2]),
        (["₹1,23,456.50", "₹20"], [123456.5, 20]),
        (["$1.2M", "$300K", "$950"], [1.2e6, 3e5, 950]),
        (["Ft 12", "Ft 1 200", "-Ft 5"], [12, 1200, -5]),
        (["R1,200.50", "R 30", "KSh40", "MX$ 5", "₡6", "QAR 7"], [1200.5, 30, 40, 5, 6, 7]),
        (["Rs 500/-", "Rs. 1,200.50/-"], [500, 1200.5]),
        (["12.50 CR", "3 CR", "4 DR"], [12.5, 3, -4]),
        (["12.50", "3", "4 CR"], [12.5, 3, -4]),
        (["85 Lac", "90 Lac", "1.2 Cr"], [85, 90, 120]),
        (["5'11\"", "6'0", "5 ft 2 in"], [71, 72, 62]),
        (["1h 30m", "45 min", "2 hours"], [90, 45, 120]),
        (["1", "#¡DIV/0!", "#VALEUR!", "#N/B", "Err:502"], [1, NAN, NAN, NAN, NAN]),
        (["1200円", "▲300円"], [1200, -300]),
        (["<0.5", "≥ 9", "10+", "~3", "1", "2", "4", "5", "6", "7"], [0.5, 9, 10, 3, 1, 2, 4, 5, 6, 7]),
    ],
)
def test_numbers_as_people_write_them(words, expected):
    values = column(*words)
    assert infer_kind(values, "name", np.arange(0), np.zeros((0, 1))) == "number"
    np.testing.assert_allclose(values.numbers("name"), expected)


@pytest.mark.parametrize(
    ("words", "warning"),
    [
        (["12", "1O", "13"], "as in '1O'. Those without one are taken to be in 'o': rows 2, 4"),
        ([f"{price}.500 €" for price in range(90, 100)], "If it parts thousands, pass data.decimal=comma"),
    ],
)
def test_a_guess_about_numbers_is_pointed_out(words, warning):
    values = column(*words)
    values.numbers("name")
    assert warning in values.table.warnings[0]


def test_a_model_of_format_version_1_still_gets_feet_and_inches_as_digits():
    assert column("5'11", conventions=VERSION_1).numbers("name").tolist() == [511]


@pytest.mark.parametrize(("delimiter", "expected"), [(";", 1250), (",", 1.25)])
def test_a_new_file_like_the_training_file_has_its_decimal_comma(delimiter, expected):
    inputs = load(shop()[["Größe", "price"]].to_csv(index=False, sep=";", decimal=",")).source.inputs
    FILE.write_text(f"id{delimiter}Größe\na{delimiter}1.250\n", encoding="utf-8")
    size = inputs["columns"][0]
    features = TableEncoder(inputs).encode(FILE).features
    assert float(features[0, 0]) * size["scale"] + size["centre"] == pytest.approx(expected)


def test_the_other_decimal_mark_is_named_as_the_cause():
    with pytest.raises(ValueError, match=r"'2\.5'.* ',' as its decimal mark"):
        column("1,5", "2.5", "3,5").numbers("name")


def test_units_that_cannot_be_converted_are_refused():
    with pytest.raises(ValueError, match=r"Row 32 .*'5 l'.* not in 'kg'"):
        column(*(f"{size} kg" for size in range(30)), "5 l").numbers("name")


@pytest.mark.parametrize(
    ("name", "cells", "kind"),
    [
        ("year", range(1981, 2021), "number"),
        ("age", range(18, 58), "number"),
        ("entry", range(1, 41), "identifier"),
        ("zip", [10115, 80331, 20095, 50667] * 10, "category"),
        ("store_id", [1, 2, 3, 4] * 10, "category"),
        ("area", ["02134", "90210", "10001", "00501"] * 10, "category"),
        ("rooms", [1, 2, 3, 4] * 10, "number"),
        ("sold", [20240101 + 100 * (day % 12) + day % 28 for day in range(40)], "date"),
        ("order date", range(45000, 45080, 2), "date"),
        ("sales", range(45000, 45080, 2), "number"),
        ("income", ["<=50K", ">50K"] * 20, "category"),
        ("district", ["BS1", "BS8", "R12", "TL2"] * 10, "category"),
        ("pace", ["5'30", "5'45", "6'15", "6'05"] * 10, "category"),
        ("month", pd.date_range("2020", periods=40, freq="MS").strftime("%Y-%m"), "date"),
        ("season", [f"{2000 + year % 14}-{year % 14 + 1:02}" for year in range(40)], "category"),
        ("seen", ["31. 1. 2024", "31/01/2024, 10:30", "March 3rd, 2024", "2024-05-06"] * 10, "date"),
        ("drive", ["2WD", "4WD"] * 20, "category"),
        ("cabin", ["1st", "2nd", "3rd", "1st"] * 10, "category"),
        ("band", ["<18", "18-25", "26-65", ">65"] * 10, "category"),
        ("seat", [f"{row}{'ABCD'[row % 4]}" for row in range(40)], "identifier"),
        ("remark", [f"the parcel came {days} days late" for days in range(40)], "text"),
        ("感想", [f"とても良い商品でした{days}" for days in range(40)], "text"),
    ],
)
def test_each_column_gets_its_kind(name, cells, kind):
    notes = load(shop().assign(**{name: list(cells)}).to_csv(index=False)).source.notes
    assert name in next(note for note in notes if note.startswith(kind.capitalize()))


def test_years_are_a_number_to_predict_and_codes_are_classes():
    frame = shop(120).assign(built=2000 + np.arange(120) % 5, zip=10_000 + np.arange(120) % 25 * 7).to_csv(index=False)
    assert (load(frame, "built").classes, load(frame, "zip").classes) == (1, 25)


def test_a_limit_is_read_as_itself_and_marked():
    sizes = shop()["Größe"].fillna(5)
    splits = load(shop().assign(Größe=[size if size > 2 else "<2" for size in sizes]).to_csv(index=False))
    kept = sizes[splits.places["row"] - 2]
    np.testing.assert_array_equal(features(splits)["Größe is below a limit"], kept <= 2)
    assert np.corrcoef(features(splits)["Größe"], kept.clip(lower=2))[0, 1] == pytest.approx(1)
    assert "limits such as '<2'" in said(splits)


def test_a_word_that_recurs_among_numbers_is_missing():
    splits = load(shop().to_csv(index=False, na_rep="n.d."))
    assert_identical(tensors(splits), tensors(load()))
    assert "'n.d.' counts as missing: rows 7, 20, 33" in said(splits)


def test_words_in_a_numeric_target_leave_their_rows_out():
    frame = shop().astype({"price": object})
    frame.loc[[3, 9], "price"] = ["on request", "sold"]
    splits = load(frame.to_csv(index=False))
    assert_identical(tensors(splits), tensors(load(frame.drop([3, 9]).to_csv(index=False))))
    assert "('on request', 'sold') in place of a number as their 'price', and are left out: 5, 11" in said(splits)
    grades = shop().assign(stars=["1", "2", "3", "4"] * 9 + ["unrated"] * 4).to_csv(index=False)
    assert load(grades, "stars").source.class_names == ["1", "2", "3", "4", "unrated"]


@pytest.mark.parametrize(("written", "code"), [("-200.0", -200), ("-200", -200.0), ("-2e2", "-200"), ("-200,00", -200)])
def test_a_missing_code_matches_by_value(written, code):
    options = {"sep": ";", "decimal": ","} if "," in written else {}
    assert_identical(
        tensors(load(shop().to_csv(index=False, na_rep=written, **options), missing=[code])), tensors(load())
    )
    assert column(written, "a", missing=[code]).categories("name").isna().tolist() == [True, False]


def test_na_can_be_a_value():
    def classes(labels, **options):
        return load(
            shop().assign(grade=np.resize(labels, 40)).to_csv(index=False), "grade", **options
        ).source.class_names

    assert classes(["NA", "ZA", "BW"]) == ["BW", "NA", "ZA"]
    assert classes(["NA", "ZA", "BW"], missing=["NA"]) == ["BW", "ZA"]
    assert classes(["NA", "Europe", "Asia"]) == ["Asia", "Europe"]
    assert classes(["NA", "Europe", "Asia"], not_missing=["NA"]) == ["Asia", "Europe", "NA"]


def test_a_full_stop_after_a_label_makes_no_new_class():
    shop().assign(grade=shop().grade + ".").to_csv("test.csv")
    assert_identical(*tensors(load(target="grade", test_path="test.csv")))


def test_free_text_is_learnt_from_and_what_is_dropped_is_named():
    good = shop().grade == "Large"
    reviews = [f"order {number} was {'very' if fine else 'not'} good" for number, fine in enumerate(good)]
    content = shop().assign(review=reviews, buyer=[f"Kim{number} {'AB'[number % 2]}" for number in range(40)])
    splits = load(content.to_csv(index=False), "grade")
    np.testing.assert_array_equal(features(splits)["review: score 1"] < 0, good[splits.places["row"] - 2])
    assert "Dropped as identifiers, since their text hardly repeats: 'buyer'" in said(splits)
    assert "buyer: score 1" in load(content.to_csv(index=False), texts="buyer").source.feature_names
