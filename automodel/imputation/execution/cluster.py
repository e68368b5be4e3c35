"""Sending joblib's calls to a Dask cluster that is already running.

joblib's own Dask backend waits for ever on a call that keeps killing its workers, and does the work itself when the
cluster has one thread. This one only submits calls and collects them; Dask decides where they run, and retries them.
"""

import inspect
import logging
import pickle
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from joblib import ParallelBackendBase, parallel_config

from automodel.arrays import Array
from automodel.errors import AutomodelError, InputError

log = logging.getLogger(__name__)

CONNECT_SECONDS = 5
CALLS_IN_FLIGHT = 1000  # More than any plan has, so that a worker that joins late finds work.
KEPT = "The folds in the cache are kept, and the same command goes on from them."
SAME_SOFTWARE = "Give the scheduler and every worker the same packages as here, and the code of your model and data."


def check_scheduler(scheduler: object) -> None:
    """Refuse what is neither None, an address nor a Dask client."""
    if scheduler is None:
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError('A scheduler needs Dask. In this project\'s folder, run: pip install ".[dask]"') from error
    if not isinstance(scheduler, Client) and not (isinstance(scheduler, str) and ":" in scheduler):
        raise InputError(f"scheduler={scheduler!r} is not valid. Give an address, tcp://host:8786, or a Dask Client.")


@contextmanager
def on_cluster(scheduler: Any) -> Iterator[None]:
    """Inside, joblib uses the cluster of this address or Dask client. With None, nothing changes."""
    if scheduler is None:
        yield
        return
    check_scheduler(scheduler)
    with closing(_Backend(scheduler)) as backend, parallel_config(backend=backend):
        yield


def worker_threads() -> int | None:
    """The threads that this Dask worker was started with, or None outside one."""
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].get_worker().state.nthreads
    except ValueError:
        return None


def worker_slot() -> int:
    """This Dask worker's place among those on its machine."""
    from distributed import get_client, get_worker

    client: Any = get_client()
    # Later versions of Dask list only five workers unless asked for all.
    everyone = {"n_workers": -1} if "n_workers" in inspect.signature(client.scheduler_info).parameters else {}
    workers, own = client.scheduler_info(**everyone)["workers"], get_worker().address
    return sorted(name for name, about in workers.items() if about["host"] == workers[own]["host"]).index(own)


@dataclass(frozen=True)
class _Parcel:
    """A pickled function, with the data that it holds. Dask sees no size in it, so it does not crowd the calls onto
    the first worker that has it."""

    content: Array


class _Backend(ParallelBackendBase):
    supports_retrieve_callback = True

    def __init__(self, scheduler: Any) -> None:
        super().__init__()
        self._scheduler = scheduler
        self._client: Any = None
        self._parcels: dict[Callable[..., Any], Any] = {}
        self._futures: set[Any] = set()

    def effective_n_jobs(self, n_jobs: int | None) -> int:
        return CALLS_IN_FLIGHT

    def submit(self, func: Any, callback: Any = None) -> Any:
        ((function, args, kwargs),) = func.items
        # Not before there is a call, so that a run whose folds are all cached needs no cluster.
        self._client = self._client or _connect(self._scheduler)
        if function not in self._parcels:
            self._parcels[function] = self._send(function)
        future = self._client.submit(_call, self._parcels[function], pickle.dumps((args, kwargs)), pure=False)
        self._futures.add(future)
        future.add_done_callback(callback)
        return future

    def _send(self, function: Callable[..., Any]) -> Any:
        """As a task, and not scattered: the scheduler can then supply it again if all who held it die."""
        import cloudpickle

        try:
            content = np.frombuffer(cloudpickle.dumps(function), np.uint8)
        except (pickle.PicklingError, TypeError) as error:
            raise InputError(
                f"The model or the data cannot be sent to a worker: {error}. Open files and the like on first use."
            ) from error
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(_Parcel, content, pure=False)

    def retrieve_result_callback(self, future: Any) -> list[Any]:
        from distributed import KilledWorker

        self._futures.discard(future)
        try:
            return [future.result()]
        except KilledWorker as error:
            raise AutomodelError(
                f"A fit killed each Dask worker that ran it, which is most often for lack of memory. {KEPT}"
            ) from error
        except (CancelledError, OSError) as error:
            if future.status == "error":  # The fit's own.
                raise
            raise AutomodelError(f"The Dask scheduler went away, or cancelled the fits. {KEPT}") from error

    def close(self) -> None:
        if self._client is not None and self._client.status == "running":
            with suppress(OSError):  # The scheduler may have gone a moment ago.
                self._client.cancel([*self._futures, *self._parcels.values()])
        if self._client is not None and self._client is not self._scheduler:
            self._client.close()


def _connect(scheduler: Any) -> Any:
    from distributed import Client

    client = scheduler
    if isinstance(scheduler, str):
        try:
            client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {scheduler} ({error}). Check the address, or start one there with "
                "`dask scheduler`. To fit on this machine, leave the scheduler out."
            ) from error
    if not client.nthreads():
        log.warning("The Dask cluster has no workers yet. The fits will wait for one.")
    return client


def _call(parcel: _Parcel, arguments: bytes) -> Any:
    args: Sequence[Any]
    kwargs: Mapping[str, Any]
    try:
        function, (args, kwargs) = pickle.loads(parcel.content.data), pickle.loads(arguments)
    except (ImportError, AttributeError) as error:
        raise InputError(f"A Dask worker cannot load the imputer: {error}. {SAME_SOFTWARE}") from error
    return function(*args, **kwargs)
