"""Running a page's code blocks in the working folder, with few rows and epochs."""

import re
import shlex
import sys
from pathlib import Path
from unittest import mock

from automodel.cli.main import predict, train
from automodel.estimation.penalties import DIRECTIONS
from tests.commands import call_command

ROOT = Path(__file__).parents[2]
PAGES = ["README.md", *sorted(f"docs/{path.name}" for path in ROOT.glob("docs/*.md"))]
NOT_RUN = ("pip install ", ". .venv/bin/activate", "tensorboard ", "dask scheduler ", "dask worker ")
SMALL = ["trainer.max_epochs=1", "imputation.imputer.epochs=1", "trainer.accelerator=cpu"]
SMALL_MNIST = ["data.train_size=128", "data.mirrors=[]", "model.width=8", "imputation.rounds=1"]


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(text):
    return re.findall(r"^```(\w*)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def run_page(page, replacements=None):
    # As in a user's script, whose functions are sent to workers by value.
    text, names = text_of(page), {"__name__": "__main__"}
    for old, new in (replacements or {}).items():
        assert old in text
        text = text.replace(old, new)
    with mock.patch.object(sys, "path", list(sys.path)), mock.patch.dict(DIRECTIONS):
        for language, code in blocks(text):
            if named := re.search(r"^# (\S+/\S+)$", code, re.MULTILINE):
                Path(named[1]).parent.mkdir(parents=True, exist_ok=True)
                Path(named[1]).write_text(code, encoding="utf-8")
            elif language == "python":
                exec(compile(code, page, "exec"), names)
            else:
                assert language == "sh", f"{page} has a block that nothing runs"
                for line in code.splitlines():
                    _run_command(line)


def _run_command(line):
    match shlex.split(line, comments=True):
        case ["python", "train.py", *arguments] | ["automodel-train", *arguments]:
            call_command(train, *arguments, *SMALL, *(SMALL_MNIST if "=mnist" in line else []))
        case ["python", "predict.py", *arguments] | ["automodel-predict", *arguments]:
            call_command(predict, *arguments)
        case ["python", "-c", code]:
            exec(code, {})
        case ["make", target]:
            assert re.search(rf"^([\w-]+ )*{target}( [\w-]+)*:", text_of("Makefile"), re.MULTILINE), line
        case _:
            assert line.startswith(NOT_RUN), f"nothing runs: {line}"
