"""What a format declares about its values."""

import zipfile

import numpy as np
import pytest

from automodel.data.tables.formats.binary import unread_merges
from automodel.data.tables.opening import Reading, open_table
from tests.data.tables.helpers import FILE, load


def opened(content):
    FILE.write_text(content, encoding="utf-8")
    return open_table(FILE, ["price"], Reading())


@pytest.mark.parametrize(
    ("pattern", "text"),
    [('"MM/dd/yy HH:mm"', "'02/01/70 12:00'"), ("\"yy-MM-dd'T'h a\"", "'70-02-01T12 PM'"), ("yyyyDDDHH", "197003212")],
)
def test_an_arff_date_is_read_by_its_format(pattern, text):
    start = f"@relation r\n@attribute at date {pattern}\n@attribute price real\n@data\n"
    np.testing.assert_array_equal(opened(f"{start}{text},1\n?,2\n").days("at"), [31.5, np.nan])
    with pytest.raises(ValueError, match=r"Row 5 .*date format"):
        opened(f"{start}soon,1\n")


def test_an_arff_rows_weight_is_its_weight():
    rows = [
        f"{row / 3},{row}.5, {{{row}}}" if row % 2 else f"{{0 {row / 3}, 1 {row}.5}},{{{row}}}" for row in range(20)
    ]
    splits = load("@relation r\n@attribute x real\n@attribute price real\n@data\n" + "\n".join([*rows, "7,1.5"]))
    np.testing.assert_array_equal(splits.weights, splits.train.tensors[1] - 0.5)
    assert splits.source.feature_names == ["x"]


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("name,price\n'Lee, Ann',1\n'O\\'Neil',2\nBo,3\n", ["Lee, Ann", "O'Neil", "Bo"]),
        ("'name';'price'\n'Ann';'1'\n'O''Neil';'2'\n", ["Ann", "O'Neil"]),
        ("name,price\n't Hooft,1\n'Ann',2\nBo',3\n", ["'t Hooft", "'Ann'", "Bo'"]),
    ],
)
def test_apostrophes_quote_only_where_the_file_needs_them_to(content, names):
    assert opened(content).table.texts("name").tolist() == names


@pytest.mark.parametrize("rows", [1, 2, 12])
def test_merged_cells_in_opendocument_are_named(rows):
    with zipfile.ZipFile("book.ods", "w") as book:
        book.writestr("content.xml", f'<table:table-cell table:number-rows-spanned="{rows}"/>')
        assert len(unread_merges("book.ods", book)) == (rows > 1)
