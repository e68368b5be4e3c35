import gc
import os
import sys
from functools import cache

import pytest
import torch
from hypothesis import settings

from automodel.fitting.imputer import NetworkImputer
from tests import real_data

pytest_plugins = ["tests.commands"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

if not torch.cuda.is_available():
    os.environ["CUDA_VISIBLE_DEVICES"] = ""  # Or a CUDA build of torch looks for a driver on every optimizer step.


def pytest_collection_finish():
    gc.freeze()  # Or each full collection searches the libraries' million objects again.
    for name in {"lightning.fabric.utilities.registry", "lightning_fabric.utilities.registry"} & sys.modules.keys():
        # Or each Trainer reads the metadata of every installed package, in search of callbacks.
        sys.modules[name].entry_points = cache(sys.modules[name].entry_points)


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user-cache"))
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    monkeypatch.delenv("AUTOMODEL_DATA", raising=False)
    torch.set_num_threads(1)
    torch.manual_seed(0)
    yield
    torch.set_flush_denormal(False)


@pytest.fixture
def mnist_root():
    if not real_data.has_mnist():
        pytest.skip(real_data.NEEDS_MNIST)
    return real_data.ROOT


@pytest.fixture
def fits(monkeypatch):
    """The trials and imputers that are fitted, in order."""
    calls, original = [], NetworkImputer.__call__
    monkeypatch.setattr(NetworkImputer, "__call__", lambda self, split: calls.append(split) or original(self, split))
    return calls
