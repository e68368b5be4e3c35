import bz2
import contextlib
import csv
import gzip
import io
import json
import lzma
import os
import pickle
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from automodel.compat.tables import VERSION_1
from automodel.data.tables.formats import sizes
from automodel.data.tables.opening import Reading, open_table
from automodel.errors import InputError
from tests.data.samples import shop
from tests.data.tables.helpers import CLEAN, FILE, load, tensors
from tests.toys import assert_identical


def written(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(members):
    def write(buffer):
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)

    return written(write)


def tarred(content):
    def write(buffer):
        with tarfile.open(fileobj=buffer, mode="w") as archive:
            member = tarfile.TarInfo("data/table.csv")
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))

    return written(write)


def arff(frame):
    kinds = {name: "numeric" if frame[name].dtype.kind in "if" else "string" for name in frame}
    head = "% a comment\n@RELATION t\n" + "".join(f"@attribute '{name}' {kind}\n" for name, kind in kinds.items())
    options = {"quotechar": "'", "quoting": csv.QUOTE_NONNUMERIC, "doublequote": False, "escapechar": "\\"}
    return head + "@data\n" + frame.to_csv(index=False, header=False, na_rep="?", **options)


def text(frame, **options):
    return frame.to_csv(index=False, **options).encode()


def left_aligned(frame):
    rows = [list(frame), *frame.astype(object).fillna("").to_numpy().tolist()]
    return "".join("".join(f"{cell!s:24}" for cell in row).rstrip() + "\n" for row in rows)


WRITERS = {
    "csv": text,
    "semicolons": lambda frame: text(frame, sep=";", decimal=","),
    "utf-16 tabs": lambda frame: frame.to_csv(index=False, sep="\t").encode("utf-16"),
    "gzip": lambda frame: gzip.compress(text(frame), mtime=0),
    "bzip2": lambda frame: bz2.compress(text(frame)),
    "xz": lambda frame: lzma.compress(text(frame), preset=0),
    "zip": lambda frame: zipped({"README.md": "# Hi", "__MACOSX/._t.csv": "\0", "data/t.csv": text(frame)}),
    "tar.gz": lambda frame: gzip.compress(tarred(text(frame)), mtime=0),
    "parquet": lambda frame: frame.to_parquet(),
    "excel": lambda frame: written(lambda buffer: frame.to_excel(buffer, index=False)),
    "json lines": lambda frame: frame.to_json(orient="records", lines=True),
    **{
        f"json {orient}": lambda frame, orient=orient: frame.to_json(orient=orient, indent=1)
        for orient in ("records", "columns", "index", "split")
    },
    "json table": lambda frame: frame.to_json(orient="table", index=False),
    "json lists": lambda frame: json.dumps(frame.to_dict("list")),
    "arff": arff,
    "printed": lambda frame: frame.to_string(index=False),
    "printed with its index": lambda frame: frame.to_string(),
    "left-aligned": left_aligned,
    "spaces and quotes": lambda frame: text(frame, sep=" ", na_rep="NA"),
    "markdown": lambda frame: "".join(f"|{line}|\n" for line in frame.to_csv(sep="|", index=False).splitlines()),
}
SHOP = shop().astype({"day": str})


def content_of(form, frame):
    content = WRITERS[form](frame)
    return content if isinstance(content, bytes) else content.encode()


@pytest.mark.parametrize("form", WRITERS)
def test_every_format_trains_on_the_same_numbers(form):
    assert_identical(tensors(load(content_of(form, SHOP))), tensors(load()))


TOWNS = ["red", "New York", "Zürich", "it's", "a,b", "x;y", "Москва", "東京", "5 to 7"]


@pytest.mark.parametrize("seed", range(int(os.environ.get("AUTOMODEL_TABLES", 8))))
def test_any_table_reads_back_the_same_in_every_format(seed):
    rng = np.random.default_rng(seed)
    rows = rng.integers(1, 13)
    amounts = (rng.normal(size=rows) * 10.0 ** rng.integers(-1, 5, rows)).round(2)
    counts = np.where(rng.random(rows) < 0.3, np.nan, rng.integers(-999, 10**6, rows))
    frame = pd.DataFrame({"amount": amounts, "count": counts, "home town": rng.choice(TOWNS, rows)})
    # Were every town two words like the name above it, aligned text would rightly read as one more column.
    frame.loc[rng.integers(rows), "home town"] = "Copenhagen"
    frame = frame[list(rng.permutation(list(frame)))]
    for form in WRITERS:
        FILE.write_bytes(content_of(form, frame))
        values = open_table(FILE, list(frame), Reading())
        for name in ("amount", "count"):
            np.testing.assert_array_equal(values.numbers(name), frame[name], err_msg=form)
        assert values.table.texts("home town").tolist() == frame["home town"].tolist(), form


@pytest.mark.parametrize("form", WRITERS)
def test_damaged_bytes_are_read_or_refused_but_never_crash(form):
    rng, content = np.random.default_rng(0), content_of(form, SHOP[:14])
    for _ in range(int(os.environ.get("AUTOMODEL_DAMAGES", 10))):
        start, noise = rng.integers(len(content)), rng.bytes(rng.integers(1, 5))
        sign = rng.choice(list("\",;\n {[:'0e-")).encode()
        middle, skipped = [(noise, len(noise)), (sign, 1), (sign, 0), (b"", 40), (b"", len(content))][rng.integers(5)]
        with contextlib.suppress(InputError):
            load(content[:start] + middle + content[start + skipped :])


@pytest.mark.parametrize("form", ["gzip", "bzip2", "xz", "zip", "tar.gz", "parquet", "excel", "json records"])
def test_a_file_that_was_cut_short_is_refused(form):
    with pytest.raises(InputError, match=r"cut short|Parquet|not valid JSON"):
        load(content_of(form, SHOP)[:-30])


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"%PDF-1.7\n1 0 obj", "PDF"),
        (pickle.dumps(SHOP), "pickle"),
        (gzip.compress(b"X\n\0\0\0\3"), "R data"),
        (written(SHOP.to_feather), "Feather"),
        (written(SHOP[["price"]].to_stata), "Stata"),
        (written(lambda buffer: np.savez(buffer, np.ones(3))), "NumPy"),
        (b"SQLite format 3\0", "SQLite"),
        (b"<!DOCTYPE html>\n<html>price", "HTML"),
        (b'<?xml version="1.0"?>\n<price/>', "XML"),
        (zipped({"word/document.xml": ""}), "Word"),
        (zipped({"a.png": "", "b.png": ""}), "archive without a table"),
        (b'{"price": 1,}', "no comma after the last"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_format_that_is_not_read_is_named(content, name):
    with pytest.raises(InputError, match=name):
        load(content)


def test_an_archive_with_several_tables_asks_which():
    content = zipped({"train.csv": CLEAN, "sample.csv": "price\n1\n", "test.csv": "town\nBern\n"})
    with pytest.raises(InputError, match=r"train.csv, sample.csv.*data\.sheet"):
        load(content)
    assert_identical(tensors(load(content, sheet="train.csv")), tensors(load()))


def test_nested_json_and_sparse_arff():
    FILE.write_text('{"rows": [{"a": {"b": 1}, "c": "007"}, {"a": {"b": 2}}], "count": 2}')
    table = open_table(FILE, ["c"], Reading()).table
    assert (table.texts("a.b").tolist(), table.texts("c").tolist()) == (["1", "2"], ["007", ""])
    FILE.write_text("@relation r\n@attribute a real\n@attribute b {3,4}\n@data\n{0 2.5}\n{1 '4'}\n")
    table = open_table(FILE, ["a"], Reading()).table
    assert (table.cells.to_numpy().tolist(), table.kinds) == ([["2.5", "3"], ["0", "4"]], {"b": "category"})


@pytest.mark.parametrize(
    "content",
    [
        '{"response": {"count": 2, "items": [{"a": 1, "b": "x"}, {"a": 2, "b": "y"}]}}',
        '[{"page": 1}, [{"a": 1, "b": "x"}, {"a": 2, "b": "y"}]]',
        '{"columns": ["a", "b"], "rows": [[1, "x"], [2, "y"]]}',
        '["a", "b"]\n[1, "x"]\n[2, "y"]\n',
        "# a b\n1 x\n2 y\n",
        "@relation r\n@attribute a real % in kg\n@attribute b {x,y}\n@data\n1,x % checked\n2,y\n",
    ],
)
def test_what_other_programs_put_around_a_table(content):
    FILE.write_text(content)
    table = open_table(FILE, ["a"], Reading()).table
    assert {name: table.texts(name).tolist() for name in table.cells} == {"a": ["1", "2"], "b": ["x", "y"]}


def test_a_merged_cell_holds_for_all_its_rows():
    frame = SHOP.sort_values("town")
    FILE.write_bytes(written(frame.set_index(["town", "order id"]).to_excel))
    assert open_table(FILE, ["price"], Reading()).table.texts("town").tolist() == frame.town.tolist()
    assert open_table(FILE, ["price"], Reading(conventions=VERSION_1)).table.cell("town", 1) == ""


def test_a_csv_file_that_a_spreadsheet_put_in_one_column():
    lines = pd.DataFrame(CLEAN.splitlines())
    for content in (text(lines, header=False), written(lambda file: lines.to_excel(file, index=False, header=False))):
        assert_identical(tensors(load(content)), tensors(load()))


@pytest.mark.parametrize("delimiter", [",", "\t", " "])
def test_a_file_without_a_header(delimiter):
    content = text(SHOP, header=False, sep=delimiter, na_rep="?")
    assert_identical(tensors(load(content, "5", header=False)), tensors(load()))
    for target in ("5", "price", "Large"):
        with pytest.raises(InputError, match=r"data\.header=false"):
            load(content, target)


def test_a_row_of_data_is_not_taken_for_the_header_that_names_column_4():
    numbers = pd.DataFrame(np.random.default_rng(0).integers(0, 9, (40, 4)))
    with pytest.raises(InputError, match=r"no header.*data\.target=4"):
        load(text(numbers, header=False), "4")
    assert len(load(text(numbers), "3").train) == 32


@pytest.mark.parametrize("form", ["gzip", "bzip2", "xz", "zip", "tar.gz", "excel", "parquet"])
def test_the_size_limit_is_on_the_unpacked_data(form, monkeypatch):
    content = content_of(form, pd.DataFrame({"price": [1] * 30_000} if form != "excel" else {"price": [1] * 2000}))
    monkeypatch.setattr(sizes, "MAX_BYTES", 40_000)
    assert len(content) < 40_000
    with pytest.raises(InputError, match="over the limit"):
        load(content)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's cap on memory")
def test_small_files_that_unpack_to_gigabytes_are_refused_under_a_cap_on_memory():
    Path("rows.gz").write_bytes(gzip.compress(b"1,2\n" * 2**20) * 200)
    Path("line.bz2").write_bytes(bz2.compress(b"a" * 2**22) * 1000)
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "price", 1
    book.save("far.xlsx")
    program = """if True:
        import resource
        from automodel.data.tables.opening import Reading, open_table
        resource.setrlimit(resource.RLIMIT_DATA, (1 << 29, 1 << 29))
        for name in ("rows.gz", "line.bz2", "far.xlsx"):
            try:
                open_table(name, ["price"], Reading())
            except ValueError as error:
                print(error)
    """
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[4]), "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True, check=True)
    assert done.stdout.count("limit of 0.5 GB of memory") == 3


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1252", "Año Málaga León Córdoba"),
        ("cp1252", "Preço Brasília não Maceió"),
        ("cp1252", "Città Forlì Cantù caffè"),
        ("cp1250", "Město Plzeň Děčín Třebíč"),
        ("cp1251", "Город Москва Казань Самара"),
        ("cp1253", "Πόλη Αθήνα Πάτρα Λάρισα"),
        ("cp932", "都市 東京 大阪 さいたま"),
        ("gb18030", "城市 北京 上海 广州"),
        ("cp949", "도시 서울 부산 대구"),
    ],
)
def test_a_short_file_in_a_legacy_encoding(encoding, words):
    name, *towns = words.split()
    FILE.write_bytes(text(pd.DataFrame({name: towns * 4, "price": range(12)})).decode().encode(encoding))
    assert open_table(FILE, ["price"], Reading()).table.texts(name).tolist() == towns * 4


def test_the_name_of_the_target_settles_a_doubtful_encoding():
    FILE.write_bytes("Şehir,x\nİstanbul,1\n".encode("cp1254"))
    assert open_table(FILE, ["Şehir"], Reading()).table.cell("Şehir", 0) == "İstanbul"
