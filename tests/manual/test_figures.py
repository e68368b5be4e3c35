"""The manual's figures are those of the stored results."""

import re
from importlib import import_module

import pytest

from scripts.store import RESULTS, Store
from scripts.studies.__main__ import STUDIES
from tests.manual.snippets import PAGES, text_of

DECIMAL = re.compile(r"\d+\.\d+")


@pytest.fixture
def stored_only(monkeypatch):
    """A result that is not stored fails, where a script would measure it."""
    monkeypatch.setattr(Store, "get", lambda self, key, measure: self.read()[key])


@pytest.mark.parametrize("name", [name for name in STUDIES if name not in ("linear", "figures")])
def test_a_studys_section_has_the_stored_results(name, stored_only):
    # The linear study reads the gasoline data, and the figures are pictures.
    section = import_module(f"scripts.studies.{name}").run(Store(RESULTS / f"{name}.json"))
    assert section in text_of("docs/studies.md") + text_of("scripts/results/studies.md")


def test_the_readme_quotes_only_figures_that_a_script_wrote():
    sections = re.findall(r"<!-- [\w -]+ -->(.*?)<!-- end -->", "".join(map(text_of, PAGES)), re.DOTALL)
    gains = re.search(r"^## What it gains.*?^## ", text_of("README.md"), re.DOTALL | re.MULTILINE)[0]
    quoted = set(DECIMAL.findall(gains))
    assert quoted
    assert not quoted - set(DECIMAL.findall(" ".join(sections)))
