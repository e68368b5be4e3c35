"""The device and the threads of an imputer, in whichever process it is fitted."""

import multiprocessing
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import torch
from joblib import effective_n_jobs

from automodel.fitting.randomness import CPU
from automodel.fitting.runtime.process import keep_freed_memory
from automodel.imputation.execution.cluster import worker_slot, worker_threads

# The random generators belong to the process, so fits in two of its threads would draw each other's numbers.
_ONE_FIT = threading.RLock()


@dataclass(frozen=True)
class TorchSettings:
    """Those that belong to a process, and so do not reach a worker by themselves."""

    dtype: torch.dtype
    flush_denormals: bool
    deterministic: bool
    only_warns: bool
    matmul_precision: str  # "high" allows TF32.
    cudnn: dict[str, bool]

    @classmethod
    def current(cls) -> Self:
        """This process's."""
        return cls(
            torch.get_default_dtype(),
            _flushes_denormals(),
            torch.are_deterministic_algorithms_enabled(),
            torch.is_deterministic_algorithms_warn_only_enabled(),
            *_tf32_settings(),
        )

    def apply(self) -> None:
        """Make them this process's."""
        now = self.current()
        torch.set_default_dtype(self.dtype)
        torch.set_flush_denormal(self.flush_denormals)
        if (self.deterministic, self.only_warns) != (now.deterministic, now.only_warns):
            os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # cuBLAS is deterministic only with this.
            torch.use_deterministic_algorithms(self.deterministic, warn_only=self.only_warns)
        if self.matmul_precision != now.matmul_precision:
            torch.set_float32_matmul_precision(self.matmul_precision)
        for name in self.cudnn:
            if self.cudnn[name] != now.cudnn[name]:
                setattr(torch.backends.cudnn, name, self.cudnn[name])


@dataclass(frozen=True)
class Placement:
    """The caller's device and settings."""

    device: torch.device
    jobs: int
    process: int
    settings: TorchSettings

    @classmethod
    def here(cls, device: torch.device, n_jobs: int) -> Self:
        """That of this process."""
        return cls(device, effective_n_jobs(n_jobs), os.getpid(), TorchSettings.current())

    def is_callers_process(self) -> bool:
        """False in a worker of a pool or a cluster."""
        return os.getpid() == self.process and worker_threads() is None

    @contextmanager
    def entered(self) -> Iterator[torch.device]:
        """Take on the caller's settings for one fit, and give the device for it."""
        if os.getpid() != self.process:
            keep_freed_memory()
        with _ONE_FIT:
            threads, settings = torch.get_num_threads(), TorchSettings.current()
            # joblib limits the threads of its own processes. A Dask worker has as many as it was started with.
            _configure(worker_threads() or threads, self.settings)
            try:
                yield self._own_device()
            finally:
                _configure(threads, settings)

    def _own_device(self) -> torch.device:
        if worker_threads() is not None:
            return torch.device("cuda", worker_slot() % torch.cuda.device_count()) if torch.cuda.is_available() else CPU
        if self.device.type != "cuda" or os.getpid() == self.process:
            return self.device
        # A pool numbers its processes in a row, as in "LokyProcess-3".
        number = multiprocessing.current_process().name.rpartition("-")[2]
        slot = int(number) % self.jobs if number.isdigit() else 0
        return torch.device("cuda", ((self.device.index or 0) + slot) % torch.cuda.device_count())


def best_device() -> torch.device:
    """Where a Trainer would train by default."""
    if torch.cuda.is_available():
        return torch.device("cuda", torch.cuda.current_device())
    return torch.device("mps") if torch.backends.mps.is_available() else CPU


def _configure(threads: int, settings: TorchSettings) -> None:
    if threads != torch.get_num_threads():
        torch.set_num_threads(threads)
    settings.apply()


def _tf32_settings() -> tuple[str, dict[str, bool]]:
    """torch has two ways to set these, and the getters of the older raise once the newer has been used."""
    cudnn: Any = torch.backends.cudnn
    try:
        precision, allows_tf32 = torch.get_float32_matmul_precision(), cudnn.allow_tf32
    except RuntimeError:
        precision = "high" if torch.backends.cuda.matmul.fp32_precision == "tf32" else "highest"
        allows_tf32 = cudnn.conv.fp32_precision == "tf32"
    return precision, {"allow_tf32": allows_tf32, "benchmark": cudnn.benchmark, "deterministic": cudnn.deterministic}


def _flushes_denormals() -> bool:
    """torch has no getter for this."""
    return bool(torch.tensor(torch.finfo(torch.float32).tiny, dtype=torch.float32, device=CPU) / 2 == 0)
