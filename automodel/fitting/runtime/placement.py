"""The device and the threads of an imputer, in whichever process it is fitted."""

import multiprocessing
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Self

import torch
from joblib import effective_n_jobs

from automodel.fitting.randomness import CPU
from automodel.fitting.runtime.process import keep_freed_memory
from automodel.imputation.execution.cluster import worker_slot, worker_threads

# The random generators belong to the process, so fits in two of its threads would draw each other's numbers.
_ONE_FIT = threading.RLock()


@dataclass(frozen=True)
class Placement:
    """The caller's device, and those of its settings that a worker would not otherwise share."""

    device: torch.device
    jobs: int
    process: int
    dtype: torch.dtype
    flush_denormals: bool

    @classmethod
    def here(cls, device: torch.device, n_jobs: int) -> Self:
        """That of this process."""
        return cls(device, effective_n_jobs(n_jobs), os.getpid(), torch.get_default_dtype(), _flushes_denormals())

    def is_callers_process(self) -> bool:
        """False in a worker of a pool or a cluster."""
        return os.getpid() == self.process and worker_threads() is None

    @contextmanager
    def entered(self) -> Iterator[torch.device]:
        """Take on the caller's settings for one fit, and give the device for it."""
        if os.getpid() != self.process:
            keep_freed_memory()
        with _ONE_FIT:
            threads, dtype, flush = torch.get_num_threads(), torch.get_default_dtype(), _flushes_denormals()
            # joblib limits the threads of its own processes. A Dask worker has as many as it was started with.
            _configure(worker_threads() or threads, self.dtype, self.flush_denormals)
            try:
                yield self._own_device()
            finally:
                _configure(threads, dtype, flush)

    def _own_device(self) -> torch.device:
        if worker_threads() is not None:
            return torch.device("cuda", worker_slot() % torch.cuda.device_count()) if torch.cuda.is_available() else CPU
        if self.device.type != "cuda" or os.getpid() == self.process:
            return self.device
        # A pool numbers its processes in a row, as in "LokyProcess-3".
        number = multiprocessing.current_process().name.rpartition("-")[2]
        slot = int(number) % self.jobs if number.isdigit() else 0
        return torch.device("cuda", ((self.device.index or 0) + slot) % torch.cuda.device_count())


def _configure(threads: int, dtype: torch.dtype, flush_denormals: bool) -> None:
    if threads != torch.get_num_threads():
        torch.set_num_threads(threads)
    torch.set_default_dtype(dtype)
    torch.set_flush_denormal(flush_denormals)


def _flushes_denormals() -> bool:
    """torch has no getter for this."""
    return bool(torch.tensor(torch.finfo(torch.float32).tiny, dtype=torch.float32, device=CPU) / 2 == 0)
