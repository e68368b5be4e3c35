"""One run, from its config to its folder."""

import logging
import threading
import time
import warnings
from contextlib import nullcontext
from dataclasses import asdict
from functools import partial
from typing import Any

import lightning.pytorch as L
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from automodel.cli.build import build_phases, content_digest, load_data
from automodel.cli.config import Job
from automodel.cli.estimator_run import fit_estimator, uses_estimator
from automodel.cli.outcome import Outcome, write_outcome
from automodel.cli.run_folder import REPORT, RunFolder
from automodel.cli.trainers import build_trainer, check_trainer_options
from automodel.data.splits import DataSplits
from automodel.errors import InputError
from automodel.files import writing_to
from automodel.imputation.plots import ks_plot
from automodel.imputation.record import Imputation
from automodel.prediction.stored import Member
from automodel.training.datamodule import AMDataModule
from automodel.training.history import History
from automodel.training.module import AMModule
from automodel.training.monitoring import tensorboard_writers
from automodel.training.process import tune_process
from automodel.training.resuming import Stopwatch

log = logging.getLogger(__name__)


def run(job: Job) -> None:
    _quieten()
    tune_process()
    check_trainer_options(job.config.trainer)
    config, splits = job.config, load_data(job.config)
    fit = partial(fit_estimator, config, splits) if uses_estimator(config, splits) else _NetworkRun(job, splits).fit
    folder, first_rank = RunFolder(job.folder), _is_first_rank()
    stored = asdict(config)
    if splits.source.inputs.get("kind") != "pixels":
        # So that a run is never resumed on data that has changed. The built-in sets have checksums.
        stored["data"]["content"] = content_digest(splits)
    for note in splits.source.notes if first_rank else ():
        log.info(note)

    with writing_to(job.folder), folder.claimed(stored) if first_rank else nullcontext():
        metrics = folder.result()
        if metrics is None:
            if first_rank:
                folder.save_config(stored)
            try:
                outcome = fit()
            except MisconfigurationException as error:
                raise InputError(f"Lightning refuses the trainer's settings: {error}") from error
            metrics = write_outcome(outcome, config, splits, folder) if _is_first_rank() else outcome.metrics
        else:
            log.info("This run has already finished.")
    if first_rank:
        print(_summary(metrics), f"Run folder: {job.folder}", f"Report: {job.folder / REPORT}", sep="\n")


class _NetworkRun:
    """Everything is built and checked first, so that a mistake leaves no run folder behind."""

    def __init__(self, job: Job, splits: DataSplits) -> None:
        self.folder, self.phases = RunFolder(job.folder), build_phases(job.config, splits)
        self.watches, self.history = [Stopwatch() for _ in self.phases], History()
        self.phases[-1].callbacks.append(self.history)
        self.trainers = [
            build_trainer(job, phase, watch) for phase, watch in zip(self.phases, self.watches, strict=True)
        ]
        if isinstance(data := self.phases[-1].data, AMDataModule):
            data.trainer = self.trainers[-1]
            data._check_and_open_cache()

    def fit(self) -> Outcome:
        start, module, data, last = time.perf_counter(), self.phases[-1].module, self.phases[-1].data, self.trainers[-1]
        checkpoints = [self.folder.checkpoint(phase.name) for phase in self.phases]
        # Under DDP the ranks do not exist before `fit`, and the datamodule imputes once they do.
        if isinstance(data, AMDataModule) and last.world_size == 1:
            _log_imputation(data.imputation, last)
        for phase, trainer, checkpoint in zip(self.phases, self.trainers, checkpoints, strict=True):
            if _is_first_rank():
                log.info("%s: %d epochs%s", phase.title, phase.epochs, f", resuming {checkpoint}" if checkpoint else "")
            trainer.fit(phase.module, datamodule=phase.data, ckpt_path=checkpoint, weights_only=True)
        seconds = time.perf_counter() - start + sum(watch.earlier for watch in self.watches)

        metrics: dict[str, Any] = dict(last.test(module, datamodule=data, verbose=False)[0])
        if data.val_dataloader is not None:
            metrics |= last.validate(module, datamodule=data, verbose=False)[0]
        imputation = data.imputation if isinstance(data, AMDataModule) else None
        if imputation is not None and last.world_size > 1 and last.is_global_zero:
            _log_imputation(imputation, last)
        metrics["seconds"] = seconds + (imputation._cached_seconds if imputation else 0)
        final = Member(module.model.state_dict(), **module._task.units())
        strengths = module.strengths() if isinstance(module, AMModule) else {}
        return Outcome(final, metrics, imputation, curves=self.history.table(), strengths=strengths)


def _is_first_rank() -> bool:
    """A Trainer does not know its rank before `fit`."""
    return rank_zero_only.rank == 0  # type: ignore[attr-defined]


def _log_imputation(imputation: Imputation, trainer: L.Trainer) -> None:
    log.info("Imputed at the ratio %g (KS distance %.3g).", imputation.ratio, imputation.ks_statistic)
    for writer in tensorboard_writers(trainer):
        writer.add_figure("imputation/qq_plot", imputation.qq_plot(), 0, close=False)
        writer.add_figure("imputation/ks_by_ratio", ks_plot(imputation.calibration, imputation.ratio), 0, close=False)
        for ratio, test in sorted(imputation.calibration.items()):
            writer.add_scalar("imputation/ks_by_ratio_percent", test.statistic, round(100 * ratio))
        writer.flush()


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
