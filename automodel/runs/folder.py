"""A run's folder, which holds one run and is used by one process at a time."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from automodel.compat.runs import upgraded
from automodel.data.splits import DataSplits
from automodel.errors import InputError
from automodel.files import atomic_write, read_versioned
from automodel.runs.settings import CONFIG, METRICS, RUN_VERSION, check_same_settings, settings
from automodel.serving.stored import DESCRIPTION, IMPUTERS, WEIGHTS, StoredModel, load_tensors

REPORT, ISSUES, PREDICTIONS = "report.html", "label_issues.csv", "test_predictions.csv"
CHECKPOINTS, EVENTS = "checkpoints", "tensorboard"


@dataclass(frozen=True)
class RunFolder:
    """The files of one run. docs/formats.md lists them."""

    path: Path

    @contextmanager
    def claimed(self, config: dict[str, Any], splits: DataSplits) -> Iterator[None]:
        """Lock the folder, once it is clear that it holds no run with other settings."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"output_dir={self.path} is a file. Give the name of a folder.")
        self.path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.path / ".lock")
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise InputError(f"Another run is using {self.path}. Wait for it, or choose another output_dir.") from None
        try:
            self._check_same_run(config, splits)
            for partial in [*self.path.glob(".*.partial"), *self.path.glob(f"{CHECKPOINTS}/.*.partial")]:
                partial.unlink()
            yield
        finally:
            lock.release()

    def _check_same_run(self, config: dict[str, Any], splits: DataSplits) -> None:
        if not (self.path / CONFIG).exists():
            if found := [
                name
                for name in (METRICS, WEIGHTS, CHECKPOINTS, REPORT, ISSUES, PREDICTIONS)
                if (self.path / name).exists()
            ]:
                raise InputError(f"{self.path} holds {found[0]} but no {CONFIG}. Choose another output_dir.")
            return
        stored = read_versioned(self.path / CONFIG, yaml.safe_load, RUN_VERSION)
        check_same_settings(self.path, settings(upgraded(stored, config, splits)), settings(config))

    def save_config(self, config: dict[str, Any]) -> None:
        """Once: a run that is resumed keeps the file, and so the version, that it began with."""
        if (self.path / CONFIG).exists():
            return
        with atomic_write(self.path / CONFIG) as file:
            file.write(yaml.safe_dump({"version": RUN_VERSION, **config}, sort_keys=False).encode())

    def checkpoint(self, name: str) -> Path | None:
        """The checkpoint to resume from, once it is known to open."""
        path = self.path / CHECKPOINTS / f"{name}.ckpt"
        if not path.exists():
            return None
        load_tensors(path, remedy="Delete it to train that phase again.")
        return path

    def save_metrics(self, metrics: dict[str, Any]) -> None:
        """They go last, as the sign that the run is finished."""
        with atomic_write(self.path / METRICS) as file:
            file.write(json.dumps({"version": RUN_VERSION, **metrics}, indent=2).encode() + b"\n")

    def result(self) -> dict[str, Any] | None:
        """The metrics, if the run is finished. A missing file is written again, and a damaged one is refused."""
        if not all((self.path / name).exists() for name in (METRICS, WEIGHTS, IMPUTERS, DESCRIPTION, REPORT)):
            return None
        metrics = read_versioned(self.path / METRICS, json.loads, RUN_VERSION)
        try:
            score = f"test_{StoredModel.load(self.path).task.score_name}"
            if not all(isinstance(metrics.get(name), int | float) for name in (score, "test_loss", "seconds")):
                raise InputError(f"{self.path / METRICS} is damaged: it lacks the scores. Restore it, or train again.")
        except InputError as error:
            raise InputError(f"{error} To train again from the last checkpoint, delete {METRICS} there.") from error
        return metrics
