"""A Lightning Trainer for one phase of a run."""

import inspect
import sys
from typing import Any

import lightning.pytorch as L
from lightning.pytorch.accelerators import CUDAAccelerator, MPSAccelerator
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from automodel.errors import InputError, unknown
from automodel.integrations.lightning.resuming import AtomicCheckpointIO, SeedEachEpoch, Stopwatch
from automodel.runs.folder import CHECKPOINTS, EVENTS
from automodel.runs.phases import Phase
from automodel.runs.settings import Job
from automodel.seeds import derive_seed

# The run folder depends on these.
RESERVED = {"self", "callbacks", "logger", "plugins", "default_root_dir", "enable_checkpointing", "barebones"}


def check_trainer_options(options: dict[str, Any]) -> None:
    """Refuse unknown `trainer.*` keys, and a GPU that is not there, before any time is spent."""
    valid = inspect.signature(L.Trainer.__init__).parameters.keys() - RESERVED
    for key in options.keys() - valid:
        raise InputError(unknown("trainer key", key, valid))
    has_cuda, has_mps = CUDAAccelerator.is_available(), MPSAccelerator.is_available()
    if not {"gpu": has_cuda or has_mps, "cuda": has_cuda, "mps": has_mps}.get(str(options.get("accelerator")), True):
        raise InputError(
            f"trainer.accelerator={options['accelerator']} was asked for, but PyTorch finds no such GPU here. "
            "Use trainer.accelerator=cpu, or check the driver and that this build of torch supports it."
        )


def build_trainer(job: Job, phase: Phase, stopwatch: Stopwatch) -> L.Trainer:
    """The Trainer for one phase of a run, which checkpoints into the run's folder after each epoch."""
    options = {"enable_model_summary": False, **job.config.trainer, "max_epochs": phase.epochs}
    checkpoint = ModelCheckpoint(
        job.folder / CHECKPOINTS, phase.name, enable_version_counter=False, save_on_train_epoch_end=True
    )
    callbacks = [*phase.callbacks, SeedEachEpoch(derive_seed(job.config.seed, phase.name)), stopwatch, checkpoint]
    if options.get("enable_progress_bar", True):
        callbacks.append(_ProgressBar(refresh_rate=25 if sys.stdout.isatty() else 1000))
    events = "" if phase.name == "last" else phase.name
    logger = TensorBoardLogger(job.folder / EVENTS, name="", version=events, default_hp_metric=False)
    try:
        trainer = L.Trainer(**options, callbacks=callbacks, logger=logger, plugins=[AtomicCheckpointIO()])
    except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"Lightning refuses the trainer's settings: {error}") from error
    if getattr(trainer.strategy, "_start_method", "popen") != "popen":
        raise InputError("A spawned or forked strategy cannot hand its results back. Use trainer.strategy=ddp.")
    if job.in_sweep and hasattr(trainer.strategy, "_start_method"):
        raise InputError(
            "--multirun does not work with DDP: every rank would start the whole sweep again. "
            "Use trainer.devices=1, or run each setting as a command of its own."
        )
    return trainer


class _ProgressBar(TQDMProgressBar):
    def get_metrics(self, trainer: L.Trainer, pl_module: L.LightningModule) -> dict[str, Any]:
        return {name: value for name, value in super().get_metrics(trainer, pl_module).items() if name != "v_num"}
