"""What a run needs so that, killed at any moment, it resumes and ends as an unbroken run would."""

import time
from pathlib import Path
from typing import Any

import lightning.pytorch as L
import torch
from lightning.pytorch.plugins import TorchCheckpointIO

from automodel.files import atomic_write
from automodel.fitting.randomness import seed_generators
from automodel.seeds import derive_seed


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning writes to the system's temporary folder first, and a move from another file system is a copy."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_write(Path(path)) as file:
            torch.save(checkpoint, file)


class SeedEachEpoch(L.Callback):
    """Checkpoints hold no random state, so dropout would otherwise differ after resuming."""

    def __init__(self, seed: int) -> None:
        self._seed = seed

    def on_fit_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        seed_generators(self._seed, pl_module.device)

    def on_train_batch_start(
        self, trainer: L.Trainer, pl_module: L.LightningModule, batch: Any, batch_idx: int
    ) -> None:
        # Not `on_train_epoch_start`, which Lightning skips in the first epoch after resuming.
        if batch_idx == 0:
            seed_generators(derive_seed(self._seed, trainer.global_rank, trainer.current_epoch), pl_module.device)


class Stopwatch(L.Callback):
    """`earlier` is the training time that went into the checkpoint that was resumed."""

    def __init__(self) -> None:
        self.earlier, self._start = 0.0, time.perf_counter()

    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self._start = time.perf_counter()

    def state_dict(self) -> dict[str, Any]:
        return {"seconds": self.earlier + time.perf_counter() - self._start}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.earlier = state_dict["seconds"]
