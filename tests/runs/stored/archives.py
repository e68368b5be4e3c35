"""What each release stored. `python -m tests.runs.stored.archives v3` packs today's examples under that name.

An archive is never made again once it is released: it stands for the files that users hold.
"""

import contextlib
import json
import sys
import tempfile
import zipfile
from importlib import import_module
from pathlib import Path

import pytest

from tests.estimators.tabular.conftest import quick

FOLDER = Path(__file__).resolve().parent
EXAMPLES = {"": "examples", ".more": "more_examples", ".tables": "table_examples", ".targets": "target_examples"}


def each_release(ending, newest_only=False):
    """A fixture that unpacks an archive into the working folder, and gives what its files held when written."""
    paths = sorted(FOLDER.glob(f"v?{ending}.zip"))

    @pytest.fixture(params=paths[-1:] if newest_only else paths, ids=lambda path: path.stem)
    def unpacked(request):
        with zipfile.ZipFile(request.param) as archive:
            archive.extractall()
        return json.loads(Path("expected.json").read_text())

    return unpacked


def pack(archive, write_examples):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("expected.json").write_text(json.dumps(write_examples()))
        with zipfile.ZipFile(archive, "x", zipfile.ZIP_DEFLATED) as packed:
            for path in sorted(Path().rglob("*")):
                # The report, the curves and the predictions are large, and nothing reads them back.
                if path.name == "report.html":
                    path.write_text("")
                if path.is_file() and not {"tensorboard", "test_predictions.csv", ".lock"} & set(path.parts):
                    packed.write(path)


if __name__ == "__main__":
    quick.__wrapped__(pytest.MonkeyPatch())  # Few trees keep the archives small.
    for ending, module in EXAMPLES.items():
        pack(FOLDER / f"{sys.argv[1]}{ending}.zip", import_module(f"tests.runs.stored.{module}").write_examples)
