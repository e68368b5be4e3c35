"""Other processes for the tests, with as few waits for torch to load as can be."""

import multiprocessing
import os
import runpy
import sys
import tempfile
from contextlib import nullcontext
from pathlib import Path

import pytest

# Most of a start-up goes into this and what it imports. It loads neither Lightning nor the package.
PRELOADED = ["torchmetrics"]

# Tests of one group run in one process, so that what they start is started once.
starts_programs = pytest.mark.xdist_group("programs")
uses_workers = pytest.mark.xdist_group("workers")


class Program:
    """As `python script arguments`, started in this folder and environment, inside the context `within()`."""

    def __init__(self, script, *arguments, within=nullcontext):
        can_fork = "forkserver" in multiprocessing.get_all_start_methods()
        context = multiprocessing.get_context("forkserver" if can_fork else "spawn")
        if can_fork:
            context.set_forkserver_preload(PRELOADED)
        self._log = Path(tempfile.mkdtemp(dir=".")).resolve() / "output"
        self.process = context.Process(
            target=_main, args=([str(script), *arguments], dict(os.environ), self._log, within)
        )
        self.process.start()

    def finish(self):
        """Its exit status, and all that it printed."""
        self.process.join(timeout=300)
        self.process.kill()
        return self.process.exitcode, self._log.read_text(encoding="utf-8")


def _main(arguments, environment, log, within):
    os.environ.clear()
    os.environ.update(environment)
    with log.open("wb") as output:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(output.fileno(), stream.fileno())
    sys.argv = arguments
    with within():
        runpy.run_path(arguments[0], run_name="__main__")
