import os
import threading
from functools import partial
from importlib import import_module
from pathlib import Path

import cloudpickle
import joblib
import numpy as np
import pytest
import torch
from torch import nn

from automodel import AMDataModule, AMLinearRegression, InputError
from automodel.data.images import load_images
from automodel.imputation.engine import impute
from automodel.imputation.execution.cluster import on_cluster
from automodel.imputation.splits import Plan
from tests.data.samples import shop, swatches
from tests.imputation.execution.conftest import wait_until
from tests.imputation.execution.imputers import TARGETS, mean_of
from tests.manual.snippets import run_page
from tests.processes import uses_workers
from tests.toys import assert_identical, blobs, network

pytestmark = uses_workers


def predictions(train_set=None, model_fn=lambda: nn.Sequential(nn.Dropout(0.2), network()), **options):
    rows = blobs() if train_set is None else train_set
    return AMDataModule(rows, model_fn, batch_size=8, imputer={"epochs": 3}, **options).imputation.predictions


def witness(folder, caller):
    """Waits for a second worker: fits this short could all end before Dask has spread them."""
    if os.getpid() != caller:
        (folder / f"{os.getpid()} {torch.get_num_threads()} {(torch.tensor(1e-38) / 4).item() == 0}").touch()
        wait_until(lambda: len(list(folder.glob("* * *"))) > 1)
    return network()


def test_an_address_a_client_and_joblibs_own_backend_give_the_serial_result(cluster):
    two_waves = partial(predictions, ratios=(0.8, 1.2))
    np.testing.assert_array_equal(two_waves(scheduler=cluster.address), two_waves())
    serial = predictions()
    np.testing.assert_array_equal(predictions(scheduler=cluster.client), serial)
    with joblib.parallel_config(backend="dask", client=cluster.client):
        np.testing.assert_array_equal(predictions(n_jobs=2), serial)
    wait_until(lambda: not any(cluster.client.has_what().values()))


def test_both_workers_fit_with_their_own_threads_and_the_callers_arithmetic(cluster, tmp_path):
    flushed = torch.set_flush_denormal(True)
    predictions(model_fn=partial(witness, tmp_path, os.getpid()), scheduler=cluster.address)
    expected = {f"{pid} 1 {flushed}" for pid in cluster.client.run(os.getpid).values()}
    assert {path.name for path in tmp_path.glob("* * *")} == expected


def test_fits_in_threads_of_one_process_do_not_share_random_numbers():
    with joblib.parallel_config(backend="threading"):
        np.testing.assert_array_equal(predictions(n_jobs=3), predictions())


def test_the_data_is_sent_once_to_each_worker(cluster):
    def count_bytes(dask_worker):
        """Wraps the one place where a process reads from a socket."""
        from distributed.comm import tcp

        if not hasattr(tcp, "bytes_read"):
            read, tcp.bytes_read = tcp.read_bytes_rw, 0

            async def counted(stream, size):
                tcp.bytes_read += size
                return await read(stream, size)

            tcp.read_bytes_rw = counted
        return tcp.bytes_read

    data = np.random.default_rng(0).normal(size=2_000_000)
    before = cluster.client.run(count_bytes)
    with on_cluster(cluster.address):
        impute(partial(mean_of, data), TARGETS, Plan(rounds=4, folds=3, ratios=(1.0,)))
    copies = [(total - before[worker]) / data.nbytes for worker, total in cluster.client.run(count_bytes).items()]
    assert 1 <= max(copies) < 1.1


def test_images_reach_workers_that_cannot_see_their_files(cluster):
    images = load_images(str(swatches(Path("photos"))), size=4).train
    options = {"model_fn": lambda: nn.Sequential(nn.Flatten(), nn.Linear(48, 2))}
    serial = predictions(images, **options)
    np.testing.assert_array_equal(predictions(images, **options, n_jobs=2), serial)
    assert os.fsencode(images.read.__self__.pixels.name) not in cloudpickle.dumps(images)
    np.testing.assert_array_equal(predictions(images, **options, scheduler=cluster.address), serial)


@pytest.mark.parametrize("arguments", ["", "experiment=table data.path=shop.csv data.target=price model=linear"])
def test_one_override_sends_a_run_to_the_cluster(cluster, run, command, arguments):
    shop().to_csv("shop.csv")
    call = (lambda *given, folder: command(*given, f"output_dir={folder}")) if arguments else run
    before = sum(cluster.client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    call(*arguments.split(), f"imputation.scheduler={cluster.address}", "imputation.cache_dir=a", folder="remote")
    assert sum(cluster.client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= before + 4
    call(*arguments.split(), "imputation.cache_dir=b", folder="local")
    assert_identical(*(torch.load(f"{name}/weights.pt", weights_only=True) for name in ("remote", "local")))


def test_an_estimator_follows_joblib_to_the_cluster(cluster):
    features, model = np.random.default_rng(0).normal(size=(30, 50)), AMLinearRegression(random_state=0, n_jobs=-1)
    with joblib.parallel_config(backend="dask", client=cluster.client):
        remote = model.fit(features, features[:, 0]).coef_
    np.testing.assert_array_equal(remote, model.set_params(n_jobs=1).fit(features, features[:, 0]).coef_)


def test_what_cannot_reach_a_worker_is_explained(cluster, tmp_path, monkeypatch):
    (tmp_path / "only_here.py").write_text("from torch import nn\ndef model_fn(): return nn.Linear(4, 3)")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match=r"No module named 'only_here'.*same packages"):
        predictions(model_fn=import_module("only_here").model_fn, scheduler=cluster.address)
    lock = threading.Lock()
    with pytest.raises(InputError, match="cannot be sent to a worker"):
        predictions(model_fn=lambda: lock and network(), scheduler=cluster.address)


def test_an_error_in_a_fit_comes_back_as_itself(cluster):
    data = AMDataModule(blobs(), lambda: nn.Linear(4, 3), imputer={"lr": 1e38}, scheduler=cluster.address)
    with pytest.raises(FloatingPointError, match="learning rate"):
        data.setup("fit")


def test_the_manuals_snippets_run_on_a_cluster(cluster):
    run_page("docs/scaling.md", {"tcp://127.0.0.1:8786": cluster.address})
