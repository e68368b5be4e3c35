import numpy as np
import pandas as pd
import pytest

from automodel.data.tables.opening import Reading, open_table
from tests.data.samples import shop
from tests.data.tables.helpers import CLEAN, FILE, load, said, tensors
from tests.toys import assert_identical

SHOP = shop()
HEADER, *LINES = CLEAN.splitlines(keepends=True)


def summary(label, rows=SHOP, how="sum"):
    return f"{label},{rows['Größe'].agg(how):.2f},,,{rows.price.agg(how):.1f},\n"


def inserted(place, line):
    return "".join([HEADER, *LINES[:place], line, *LINES[place:]])


def with_subtotals(label):
    blocks = (
        "".join(LINES[start : start + 10]) + summary(label, SHOP[start : start + 10]) for start in range(0, 40, 10)
    )
    return HEADER + "".join(blocks) + summary("Grand total")


CLUTTERED = {
    **{f"total called {label}": CLEAN + summary(label) for label in ("Total", "Summe:", "合计", "Kokku", "")},
    "total on top": inserted(0, summary("All shops")),
    "total of other rows": CLEAN + "TOTAL,1,,,2,\n",
    "total and statistics": CLEAN + summary("Total") + summary("Average", how="mean") + summary("Max", how="max"),
    "mean": CLEAN + summary("Mittelwert", how="mean"),
    "subtotals": with_subtotals("Bern Total"),
    "subtotals without a label": with_subtotals(""),
    "one subtotal": inserted(20, summary("Subtotal", SHOP[:20])),
    "total and mean in Estonian": CLEAN + summary("Kokku") + summary("Keskmine", how="mean"),
    "files joined": "\ufeff" + inserted(20, "\ufeff" + HEADER),
    "total and notes": CLEAN + summary("Kokku") + "\nSource: our books,,,,,\n* provisional\n",
    "footnote with commas": CLEAN + "Source: Smith, Jones and Lee, 2024\n",
    "footnote as wide as a row": CLEAN + "Note: prices are in francs, with tax, in Bern, Basel, Chur, and Zug\n",
    "footnote in the target": CLEAN + ",,,,,Confidential\n",
    "footnote in Japanese": CLEAN + "出典：総務省,,,,,\n",
    "a year": CLEAN + "2024\n",
    "a year as a heading": inserted(20, "2024,,,,,\n"),
    "keys to footnotes": CLEAN + "1,with returns,,,,\n:,not available,,,,\n",
    "numbers of the columns": inserted(0, "(1),(2),(3),(4),(5),(6)\n"),
    "mean and total on top": inserted(0, summary("Mean", how="mean") + summary("Total")),
    "header again, with a new name": inserted(20, HEADER.replace("town", "place")),
    "count of rows": CLEAN + "(40 rows affected)\n",
    "comment": inserted(20, "# checked by hand, twice\n"),
    "units": inserted(0, ",kg,,,CHF,\n"),
    "units and descriptions": inserted(0, "Order,Weight of it,Where,When,Paid,Class\n-,[kg],-,date,1000 EUR,-\n"),
    "header again": inserted(20, HEADER.upper()),
    "header and units again": inserted(20, HEADER + ",kg,,,CHF,\n").replace(HEADER, HEADER + ",kg,,,CHF,\n", 1),
}


@pytest.mark.parametrize("form", CLUTTERED)
def test_rows_that_are_not_data_are_left_out_and_listed(form):
    for target in ("price", "grade"):
        splits = load(CLUTTERED[form], target)
        assert_identical(tensors(splits), tensors(load(target=target)))
        assert "not data" in said(splits)


def test_the_list_gives_the_row_and_what_it_held():
    assert "Row 42 of table.csv holds a total, not data, and is left out: 'Total, " in said(
        load(CLEAN + summary("Total"))
    )


def test_a_lone_year_is_no_target():
    content = SHOP[["price", "town", "Größe"]].to_csv(index=False)
    assert_identical(tensors(load(content + "2024,,\n")), tensors(load(content)))


def test_a_ruled_line_is_passed_over():
    assert_identical(tensors(load(inserted(20, "---,---,---,---,---,---\n"))), tensors(load()))


def test_joined_files_with_their_columns_in_another_order_are_refused():
    with pytest.raises(ValueError, match=r"Row 42 .* another order"):
        load(CLEAN + SHOP.iloc[:, [0, 4, 2, 3, 1, 5]].to_csv(index=False))


def test_a_footnote_under_two_columns_is_no_class():
    content = SHOP[["town", "price"]].to_csv(index=False) + "Unaudited,\n"
    assert load(content, "town").source.class_names == ["Bern", "St. Gallen", "Zürich"]


@pytest.mark.parametrize(
    "frame",
    [
        SHOP.assign(town=np.resize(["Shell", "Total"], 40)),
        SHOP.assign(town=np.resize(["good", "poor", "fair", "average"], 40)),
        SHOP.assign(town=[*SHOP.town[:-1], "Chur"]),
        SHOP.assign(**{"order id": [*SHOP["order id"][:-1], "Total Recall"]}),
        pd.DataFrame({"name": ["Al", "Bo", "Cy", "Di", "Max"], "price": [3, 9, 4, 1, 5]}),
        pd.DataFrame({"a": [0, 1, 0, 0, 0, 1], "price": [1, 0, 0, 0, 0, 1]}),
        pd.concat([SHOP, pd.DataFrame({"order id": ["A040"]})]),
        pd.concat([SHOP, pd.DataFrame({"town": ["Bern"]})]),
        pd.DataFrame({"year": range(2000, 2026), "price": [*range(24), None, None], "remark": ""}),
        pd.DataFrame({"area": [*range(900, 920), 1500, 2000], "price": [*range(20), None, None], "remark": ""}),
        pd.DataFrame({"site": list("abcdef"), "tin": ["ND", *"12345"], "zinc": ["ND", *"52341"], "price": 0.5}),
        pd.DataFrame({"town": ["Bern"] * 9 + ["La Tour de Peilz"], "x": [*range(9), None], "price": [*range(9), 4.5]}),
        pd.DataFrame({"a": [1, 3, 2, 2], "b": [2, 1, 1, 3], "price": [3, 1, 2, 2]}),
        pd.DataFrame({"review": ["a fine thing indeed", "not so very good", "it is all right"], "price": [1, 2, None]}),
    ],
)
def test_rows_that_only_resemble_them_are_kept(frame):
    frame.to_csv(FILE, index=False)
    assert len(open_table(FILE, ["price"], Reading()).table.cells) == len(frame)


@pytest.mark.parametrize("seed", range(20))
def test_small_counts_beside_a_rating_called_average_are_kept(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(1000 * rng.poisson(1, (40, 1 + seed % 3))).add_prefix("x")
    frame.assign(rating=rng.choice(["average", "good", "Total"], 40)).to_csv(FILE, index=False)
    assert len(open_table(FILE, ["rating"], Reading()).table.cells) == 40


@pytest.mark.parametrize("end", ["A040,3.2,Be", "A04"])
def test_a_row_that_was_cut_short_is_no_note(end):
    with pytest.raises(ValueError, match=r"Row 42 .* fields"):
        load(CLEAN + end)
