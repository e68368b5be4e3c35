import json
import time
from contextlib import chdir, contextmanager

import dask.__main__
import pytest
import torch
from distributed import Client

from tests.processes import Program


@contextmanager
def as_on_another_machine():
    """The process has imported these already, so they have not seen its environment."""
    dask.config.refresh()
    torch.set_num_threads(7)
    yield


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return found


class Cluster:
    """A scheduler and its workers on 127.0.0.1. Each is a process with a working and a temporary folder of its own."""

    def __init__(self, folder):
        self.folder, self.processes = folder, []
        contact = folder / "scheduler.json"
        self.scheduler = self._start(
            "scheduler", "--port=0", "--dashboard-address=127.0.0.1:0", f"--scheduler-file={contact}"
        )
        wait_until(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
        self.address = json.loads(contact.read_text())["address"]
        self.client = Client(self.address, set_as_default=False)

    def _start(self, kind, *arguments):
        home = self.folder / f"{kind}-{len(self.processes)}"
        home.mkdir()
        arguments = (kind, *arguments, "--host=127.0.0.1", "--no-dashboard")
        own = {"within": as_on_another_machine, "environment": {"TMPDIR": str(home)}}
        with chdir(home):
            self.processes.append(Program(dask.__main__.__file__, *arguments, **own).process)
        return self.processes[-1]

    def add_workers(self, *threads):
        expected = len(self.client.nthreads()) + len(threads)
        options = (self.address, "--no-nanny", "--memory-limit=0", "--dashboard-address=127.0.0.1:0")
        workers = [self._start("worker", *options, f"--nthreads={count}") for count in threads]
        self.client.wait_for_workers(expected, timeout=120)
        return workers

    def close(self):
        self.client.close(timeout=2)
        for process in self.processes:
            process.kill()
            process.join()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    started = Cluster(tmp_path_factory.mktemp("cluster"))
    try:
        started.add_workers(1, 1)
        yield started
    finally:
        started.close()


@pytest.fixture
def spare_cluster(tmp_path, monkeypatch):
    """Without workers, for a test that harms it. It gives up on a task that has killed two."""
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "1")
    started = Cluster(tmp_path)
    yield started
    started.close()
