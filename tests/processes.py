"""Other processes for the tests, with as few waits for torch to load as can be."""

import multiprocessing
import os
import runpy
import sys
import tempfile
from contextlib import nullcontext
from pathlib import Path

import pytest

# Most of a start-up goes into these and what they import. They load neither Lightning nor the package.
PRELOADED = ["torchmetrics", "pandas", "distributed"]

# Tests of one group run in one process, so that what they start is started once.
starts_programs = pytest.mark.xdist_group("programs")
uses_workers = pytest.mark.xdist_group("workers")


class Program:
    """As `python script arguments`, started in this folder and environment, inside the context `within()`."""

    def __init__(self, script, *arguments, within=nullcontext, environment=()):
        can_fork = "forkserver" in multiprocessing.get_all_start_methods()
        context = multiprocessing.get_context("forkserver" if can_fork else "spawn")
        if can_fork:
            context.set_forkserver_preload(PRELOADED)
        folder = Path(tempfile.mkdtemp(dir=".")).resolve()
        self._logs = folder / "stdout", folder / "stderr"
        settings = ([str(script), *arguments], os.environ | dict(environment), self._logs, within)
        self.process = context.Process(target=_main, args=settings)
        self.process.start()

    def finish(self):
        """Its exit status, and what it printed to stdout and to stderr."""
        self.process.join(timeout=300)
        self.process.kill()
        return self.process.exitcode, *(log.read_text(encoding="utf-8") for log in self._logs)


def _main(arguments, environment, logs, within):
    os.environ.clear()
    os.environ.update(environment)
    tempfile.tempdir = None
    for log, stream in zip(logs, (sys.stdout, sys.stderr), strict=True):
        with log.open("wb") as output:
            os.dup2(output.fileno(), stream.fileno())
    sys.argv = arguments
    with within():
        runpy.run_path(arguments[0], run_name="__main__")
