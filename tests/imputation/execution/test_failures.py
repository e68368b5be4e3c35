import socket
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

from automodel import AutomodelError, InputError
from automodel.imputation.engine import impute
from automodel.imputation.execution.cache import FoldCache
from automodel.imputation.execution.cluster import on_cluster
from automodel.imputation.predictive import Gaussian
from automodel.imputation.splits import Plan
from tests.imputation.execution.conftest import wait_until
from tests.imputation.execution.imputers import TARGETS, fatal, mean_of, witnessed

PLAN = Plan(rounds=3, folds=2, ratios=(1.0,))
SEEDS = [split.seed for index in range(3) for split in PLAN.splits(np.arange(600), index, 1.0)]
SERIAL = partial(mean_of, TARGETS)


def remotely(scheduler, imputer, **options):
    with on_cluster(scheduler):
        return impute(imputer, TARGETS, PLAN, **options)


@pytest.fixture
def stalled(spare_cluster, tmp_path):
    """Starts an imputation whose last fit stalls. Gives its outcome to come, and the process that stalled."""
    (folder := tmp_path / "fits").mkdir()
    (folder / f"hold {SEEDS[-1]}").touch()
    background = ThreadPoolExecutor()

    def start(**options):
        outcome = background.submit(remotely, spare_cluster.address, partial(witnessed, folder), **options)
        pid = int(wait_until(lambda: list(folder.glob("held by *")))[0].name.split()[-1])
        return outcome, next(process for process in spare_cluster.processes if process.pid == pid)

    yield start
    background.shutdown(wait=False)


@pytest.fixture
def silent_address():
    """A port that this test holds, so that nothing else can answer on it."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"tcp://127.0.0.1:{held.getsockname()[1]}"


def test_a_worker_killed_in_mid_fit_costs_only_its_fold(spare_cluster, stalled, tmp_path):
    spare_cluster.add_workers(1, 1)
    outcome, victim = stalled(cache=FoldCache(tmp_path / "cache", "key", Gaussian))
    wait_until(lambda: len(list((tmp_path / "cache").glob("*.npz"))) == len(list((tmp_path / "fits").glob("*-*"))) - 1)
    victim.kill()
    np.testing.assert_array_equal(outcome.result(120).predictions, impute(SERIAL, TARGETS, PLAN).predictions)
    starts = Counter(int(path.name.split("-")[0]) for path in (tmp_path / "fits").glob("*-*"))
    assert starts == dict.fromkeys(SEEDS, 1) | {SEEDS[-1]: 2}


def test_the_data_outlives_the_only_worker_and_a_lost_scheduler_is_named(spare_cluster, stalled, tmp_path):
    spare_cluster.add_workers(1)
    outcome, victim = stalled()
    victim.kill()
    wait_until(lambda: not spare_cluster.client.nthreads())
    spare_cluster.add_workers(1)
    np.testing.assert_array_equal(outcome.result(120).predictions, impute(SERIAL, TARGETS, PLAN).predictions)

    next((tmp_path / "fits").glob("held by *")).rename(tmp_path / "fits" / f"hold {SEEDS[-1]}")
    outcome, _ = stalled()
    spare_cluster.scheduler.kill()
    with pytest.raises(AutomodelError, match="scheduler went away"):
        outcome.result(120)


def test_a_fit_that_kills_every_worker_ends_with_an_error(spare_cluster):
    spare_cluster.add_workers(1, 1)
    with on_cluster(spare_cluster.address), pytest.raises(AutomodelError, match="killed each Dask worker"):
        impute(fatal, TARGETS, Plan(rounds=1, bootstrap=True))


def test_a_local_process_that_dies_is_named():
    with pytest.raises(AutomodelError, match="Lower n_jobs"):
        impute(fatal, TARGETS, PLAN, n_jobs=2)


def test_no_scheduler_is_a_clear_error_unless_every_fold_is_cached(silent_address, tmp_path):
    cache = FoldCache(tmp_path, "key", Gaussian)
    with pytest.raises(InputError, match=f"No Dask scheduler answers at {silent_address}"):
        remotely(silent_address, SERIAL, cache=cache)
    expected = impute(SERIAL, TARGETS, PLAN, cache=cache).predictions
    np.testing.assert_array_equal(remotely(silent_address, SERIAL, cache=cache).predictions, expected)


@pytest.mark.parametrize("scheduler", [8786, "", "8786"])
def test_what_is_no_address_is_refused(scheduler):
    with pytest.raises(InputError, match="tcp://host:8786"):
        remotely(scheduler, SERIAL)


def test_without_dask_the_extra_is_named(monkeypatch, silent_address):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"\[dask\]"):
        remotely(silent_address, SERIAL)
