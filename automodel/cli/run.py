"""One run, from its config to its folder."""

import logging
import time
import warnings
from contextlib import nullcontext
from dataclasses import asdict
from typing import Any

import lightning.pytorch as L
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from automodel.cli.build import Phase, build_phases, load_data
from automodel.cli.config import Job
from automodel.cli.run_folder import RunFolder
from automodel.cli.trainers import build_trainer, check_trainer_options
from automodel.errors import InputError
from automodel.imputation.plots import ks_plot
from automodel.imputation.record import Imputation
from automodel.training.datamodule import AMDataModule
from automodel.training.monitoring import tensorboard_writers
from automodel.training.process import tune_process
from automodel.training.resuming import Stopwatch

log = logging.getLogger(__name__)


def run(job: Job) -> None:
    _quieten()
    tune_process()
    check_trainer_options(job.config.trainer)
    phases = build_phases(job.config, load_data(job.config))
    watches = [Stopwatch() for _ in phases]
    trainers = [build_trainer(job, phase, watch) for phase, watch in zip(phases, watches, strict=True)]
    folder, first_rank = RunFolder(job.folder), _is_first_rank()

    with folder.claimed(asdict(job.config)) if first_rank else nullcontext():
        metrics = folder.result()
        if metrics is None:
            try:
                metrics = _train(job, folder, phases, trainers, watches)
            except MisconfigurationException as error:
                raise InputError(f"Lightning refuses the trainer's settings: {error}") from error
        else:
            log.info("This run has already finished.")
    if first_rank:
        print(_summary(metrics), f"Run folder: {job.folder}", sep="\n")


def _train(
    job: Job, folder: RunFolder, phases: list[Phase], trainers: list[L.Trainer], watches: list[Stopwatch]
) -> dict[str, Any]:
    start, final, last = time.perf_counter(), phases[-1], trainers[-1]
    checkpoints = [folder.checkpoint(phase.name) for phase in phases]
    if isinstance(final.data, AMDataModule):
        final.data.trainer = last
        final.data._check_and_open_cache()
    if _is_first_rank():
        folder.save_config(asdict(job.config))
    # Under DDP the ranks do not exist before `fit`, and the datamodule imputes once they do.
    if isinstance(final.data, AMDataModule) and last.world_size == 1:
        _log_imputation(final.data.imputation, last)

    for phase, trainer, checkpoint in zip(phases, trainers, checkpoints, strict=True):
        if _is_first_rank():
            log.info("%s: %d epochs%s", phase.title, phase.epochs, f", resuming {checkpoint}" if checkpoint else "")
        trainer.fit(phase.module, datamodule=phase.data, ckpt_path=checkpoint, weights_only=True)
    seconds = time.perf_counter() - start + sum(watch.earlier for watch in watches)

    metrics: dict[str, Any] = dict(last.test(final.module, datamodule=final.data, verbose=False)[0])
    if final.data.val_dataloader is not None:
        metrics |= last.validate(final.module, datamodule=final.data, verbose=False)[0]
    if isinstance(final.data, AMDataModule):
        imputation = final.data.imputation
        if last.world_size > 1 and last.is_global_zero:
            _log_imputation(imputation, last)
        seconds += imputation.cached_seconds
        metrics |= {name: getattr(imputation, name) for name in ("ratio", "ks_statistic", "ks_pvalue", "noise_rate")}
    metrics["seconds"] = seconds
    if last.is_global_zero:
        folder.save_result(final.module.model.state_dict(), metrics)
    return metrics


def _is_first_rank() -> bool:
    """A Trainer does not know its rank before `fit`."""
    return rank_zero_only.rank == 0  # type: ignore[attr-defined]


def _log_imputation(imputation: Imputation, trainer: L.Trainer) -> None:
    log.info("Chose the ratio %g (KS distance %.3g).", imputation.ratio, imputation.ks_statistic)
    for writer in tensorboard_writers(trainer):
        writer.add_figure("imputation/qq_plot", imputation.qq_plot(), 0, close=False)
        writer.add_figure("imputation/ks_by_ratio", ks_plot(imputation.calibration, imputation.ratio), 0, close=False)
        for ratio, test in sorted(imputation.calibration.items()):
            writer.add_scalar("imputation/ks_by_ratio_percent", test.statistic, round(100 * ratio))
        writer.flush()


def _summary(metrics: dict[str, Any]) -> str:
    line = (
        f"Test error {metrics['test_error']:.2%}, test loss {metrics['test_loss']:.4f}, in {metrics['seconds']:.0f} s."
    )
    if metrics.get("noise_rate") is not None:
        line += f" An estimated {metrics['noise_rate']:.1%} of the training labels are wrong."
    return line


def _quieten() -> None:
    """Lightning's tips are addressed to the author of a training script, who here is not the user."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", category=PossibleUserWarning)
    warnings.filterwarnings("ignore", message=r"Checkpoint directory .* exists and is not empty|.*LeafSpec")
