"""A run's folder, which holds one run and is used by one process at a time."""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import yaml
from filelock import FileLock, Timeout

from automodel.cli.config import settings
from automodel.errors import InputError, check_version
from automodel.files import atomic_write

RUN_VERSION = 1
CONFIG, METRICS, WEIGHTS, CHECKPOINTS, EVENTS = (
    "config.yaml",
    "metrics.json",
    "weights.pt",
    "checkpoints",
    "tensorboard",
)


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @contextmanager
    def claimed(self, config: dict[str, Any]) -> Iterator[None]:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"output_dir={self.path} is a file. Give the name of a folder.")
        self.path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.path / ".lock")
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise InputError(f"Another run is using {self.path}. Wait for it, or choose another output_dir.") from None
        try:
            self._check_same_run(config)
            for partial in [*self.path.glob(".*.partial"), *self.path.glob(f"{CHECKPOINTS}/.*.partial")]:
                partial.unlink()
            yield
        finally:
            lock.release()

    def _check_same_run(self, config: dict[str, Any]) -> None:
        if not (self.path / CONFIG).exists():
            if found := [name for name in (METRICS, WEIGHTS, CHECKPOINTS) if (self.path / name).exists()]:
                raise InputError(f"{self.path} holds {found[0]} but no {CONFIG}. Choose another output_dir.")
            return
        stored = self._read(CONFIG, yaml.safe_load)
        del stored["version"]
        theirs, ours = settings(stored), settings(config)
        if changed := [key for key in {**theirs, **ours} if theirs.get(key) != ours.get(key)]:
            lines = "".join(f"  {key}: {theirs.get(key)} there, {ours.get(key)} now\n" for key in changed)
            raise InputError(
                f"{self.path} holds a run with other settings:\n{lines}"
                "Choose another output_dir, or delete that folder to start again."
            )

    def save_config(self, config: dict[str, Any]) -> None:
        with atomic_write(self.path / CONFIG) as file:
            file.write(yaml.safe_dump({"version": RUN_VERSION, **config}, sort_keys=False).encode())

    def checkpoint(self, name: str) -> Path | None:
        """The checkpoint to resume from, once it is known to open."""
        path = self.path / CHECKPOINTS / f"{name}.ckpt"
        if not path.exists():
            return None
        try:
            # torch.load does not look at the archive's checksums.
            with zipfile.ZipFile(path) as archive:
                if (member := archive.testzip()) is not None:
                    raise ValueError(f"{member} has a wrong checksum")
            torch.load(path, map_location="cpu", weights_only=True, mmap=True)
        except Exception as error:  # A damaged file can fail in zipfile, pickle or torch, each in several ways.
            reason = str(error).partition("\n")[0]
            raise InputError(f"{path} is damaged ({reason}). Delete it to train that phase again.") from error
        return path

    def save_result(self, weights: dict[str, torch.Tensor], metrics: dict[str, Any]) -> None:
        """The metrics go last, as the sign that the run is finished."""
        with atomic_write(self.path / WEIGHTS) as file:
            torch.save({name: tensor.cpu().contiguous() for name, tensor in weights.items()}, file)
        with atomic_write(self.path / METRICS) as file:
            file.write(json.dumps({"version": RUN_VERSION, **metrics}, indent=2).encode() + b"\n")

    def result(self) -> dict[str, Any] | None:
        finished = (self.path / METRICS).exists() and (self.path / WEIGHTS).exists()
        return self._read(METRICS, json.loads) if finished else None

    def _read(self, name: str, parse: Any) -> dict[str, Any]:
        path = self.path / name
        try:
            content = parse(path.read_bytes().decode("utf-8-sig"))
        except (ValueError, yaml.YAMLError):
            content = None
        if not isinstance(content, dict) or "version" not in content:
            raise InputError(
                f"{path} is damaged, or is not from this program. Restore it, or choose another output_dir."
            )
        check_version(str(path), content["version"], RUN_VERSION)
        return content
