"""One run, from its config to its folder."""

import logging
import threading
import warnings
from contextlib import nullcontext
from dataclasses import asdict
from functools import partial
from typing import Any

from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from automodel.errors import InputError
from automodel.files import writing_to
from automodel.networks.runtime.process import tune_process
from automodel.runs.build import content_digest, load_data
from automodel.runs.estimator_run import fit_estimator, uses_estimator
from automodel.runs.folder import REPORT, RunFolder
from automodel.runs.network_run import NetworkRun, is_first_rank
from automodel.runs.outcome import write_outcome
from automodel.runs.settings import Job
from automodel.runs.trainers import check_trainer_options
from automodel.runs.unused import unused_options

log = logging.getLogger(__name__)


def run(job: Job) -> None:
    _quieten()
    tune_process()
    check_trainer_options(job.config.trainer)
    config, splits = job.config, load_data(job.config)
    fit = partial(fit_estimator, config, splits) if uses_estimator(config, splits) else NetworkRun(job, splits).fit
    folder, first_rank = RunFolder(job.folder), is_first_rank()
    stored = asdict(config)
    if splits.source.inputs.get("kind") != "pixels":
        # So that a run is never resumed on data that has changed. The built-in sets have checksums.
        stored["data"]["content"] = content_digest(splits)
    for note in splits.source.notes if first_rank else ():
        log.info(note)
    for warning in unused_options(job, splits) if first_rank else ():
        log.warning(warning)

    with writing_to(job.folder), folder.claimed(stored) if first_rank else nullcontext():
        metrics = folder.result()
        if metrics is None:
            if first_rank:
                folder.save_config(stored)
            try:
                outcome = fit()
            except MisconfigurationException as error:
                raise InputError(f"Lightning refuses the trainer's settings: {error}") from error
            metrics = write_outcome(outcome, config, splits, folder) if is_first_rank() else outcome.metrics
        else:
            log.info("This run has already finished.")
    if first_rank:
        print(_summary(metrics), f"Run folder: {job.folder}", f"Report: {job.folder / REPORT}", sep="\n")


def _summary(metrics: dict[str, Any]) -> str:
    score = f"error {metrics['test_error']:.2%}" if "test_error" in metrics else f"RMSE {metrics['test_rmse']:.4g}"
    line = f"Test {score}, test loss {metrics['test_loss']:.4f}, in {metrics['seconds']:.0f} s."
    if metrics.get("noise_rate") is not None:
        line += f" An estimated {metrics['noise_rate']:.1%} of the training labels are wrong."
    return line


def _quieten() -> None:
    """Lightning's tips are addressed to the author of a training script, who here is not the user."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", category=PossibleUserWarning)
    warnings.filterwarnings("ignore", message=r"Checkpoint directory .* exists and is not empty|.*LeafSpec")
    threading.excepthook = _show_thread_failure


def _show_thread_failure(failure: threading.ExceptHookArgs) -> None:
    """TensorBoard raises its writer thread's error again in the main thread, where it gets our message."""
    if not type(failure.thread).__module__.startswith("tensorboard."):
        threading.__excepthook__(failure)
