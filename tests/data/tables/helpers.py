"""Loading a table from its text."""

from pathlib import Path

from automodel.data.tables.load import load_table
from automodel.data.tables.opening import Reading, open_table
from tests.data.samples import shop

FILE = Path("table.csv")
CLEAN = shop().to_csv(index=False)


def load(content=CLEAN, target="price", **options):
    FILE.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_table(str(FILE), target, **options)


def tensors(splits):
    return splits.train.tensors, splits.test.tensors


def column(*words, **options):
    FILE.write_text("name\tother\n" + "".join(f"{word}\tx\n" for word in words), encoding="utf-8")
    return open_table(FILE, ["name"], Reading(**options))


def said(splits):
    return " ".join(splits.source.warnings)
