"""The manual's snippets run, and its links lead somewhere. The page about clusters runs with Dask's tests."""

import re
from pathlib import Path

import pandas as pd
import pytest

from tests.data.samples import swatches
from tests.encoders.tiny import image_model
from tests.manual.snippets import PAGES, ROOT, blocks, run_page, text_of

SPECIAL = {"README.md", "docs/photos-and-text.md", "docs/research.md", "docs/scaling.md", "docs/your-data.md"}


@pytest.mark.parametrize("page", [page for page in PAGES if page not in SPECIAL and blocks(text_of(page))])
def test_a_pages_snippets_run(page):
    run_page(page)


def test_the_readmes_snippets_run():
    # A test may not download MNIST, so its commands run on the digits.
    run_page("README.md", {"experiment=mnist_cnn": "data.train_size=200", " data.train_size=6000": ""})
    assert len(list(Path("runs").glob("*/tensorboard"))) == 2


def test_the_snippets_for_ones_own_data_run():
    swatches(Path("photos"))
    run_page("docs/your-data.md")
    assert len(pd.read_csv("predictions.csv")) == 5


def test_the_snippets_for_photos_and_text_run():
    # Nor may it download an encoder.
    swatches(Path("photos"))
    image_model(Path("tiny").resolve())
    changes = {"output_dir=runs/reviews": "encoder=none", "output_dir=runs/pets": "encoder.name=tiny"}
    run_page("docs/photos-and-text.md", {old: f"{old} {new}" for old, new in changes.items()})
    assert len(pd.read_csv("pets.csv")) == len(list(Path("photos").glob("*/*")))
    assert pd.read_csv("runs/reviews/label_issues.csv")["probably_wrong"][0]


def test_the_snippets_on_mnist_run(mnist_root, monkeypatch):
    monkeypatch.setenv("AUTOMODEL_DATA", str(mnist_root))
    run_page("docs/research.md")
    assert len(list(Path("runs").glob("*/metrics.json"))) == 5


@pytest.mark.parametrize("page", PAGES)
def test_a_pages_links_lead_somewhere(page):
    for link in re.findall(r'(?:\]\(|src=")(?!https:)([^)"]+)', text_of(page)):
        name, _, anchor = link.partition("#")
        target = (ROOT / page).parent / name if name else ROOT / page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.+)", text_of(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings], link
