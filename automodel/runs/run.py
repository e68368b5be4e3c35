"""One run, from its config to its folder."""

import logging
import threading
import warnings
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

from automodel.compat.commands import with_single_network
from automodel.data.splits import DataSplits
from automodel.errors import InputError
from automodel.files import writing_to
from automodel.fitting.runtime.process import tune_process
from automodel.fitting.tasks import Task, make_task
from automodel.models.encoders.base import Encoder
from automodel.runs.build import described, load_data
from automodel.runs.encoders import with_encoder
from automodel.runs.estimator_run import fit_estimator, uses_estimator
from automodel.runs.folder import REPORT, RunFolder
from automodel.runs.heads_run import HeadsRun
from automodel.runs.memory import check_memory, explaining_shortage
from automodel.runs.outcome import Outcome, write_outcome
from automodel.runs.report.wording import number
from automodel.runs.settings import Config, Job
from automodel.runs.table_run import TableRun

log = logging.getLogger(__name__)


@explaining_shortage()
def run(job: Job, remarks: Callable[[Config, DataSplits], Iterable[str]] = lambda config, splits: ()) -> None:
    """Fit the model and write the run folder, unless that is finished already. Then print a summary.

    `remarks` gives the caller's warnings about the settings, which are shown once the data is read.
    """
    tune_process()
    if not (job.config.uses_ensemble or job.config.uses_heads):
        _prepare_lightning(job)
    job, encoder = with_encoder(job)
    splits = load_data(job.config)
    if job.config.uses_ensemble and not splits.source.feature_names:
        job = replace(job, config=with_single_network(job.config, "data that is not a table"))
    stored = described(job.config, splits)
    job = job.located(stored)
    fit, is_first_rank = _prepare_fit(job, splits, encoder)
    config, folder, first_rank = job.config, RunFolder(job.folder), is_first_rank()
    for note in splits.source.notes if first_rank else ():
        log.info(note)
    for warning in remarks(config, splits) if first_rank else ():
        log.warning(warning)

    with writing_to(job.folder), folder.claimed(stored, splits) if first_rank else nullcontext():
        metrics = folder.result()
        if metrics is None:
            if first_rank:
                folder.save_config(stored)
            outcome = fit()
            metrics = write_outcome(outcome, config, splits, folder) if is_first_rank() else outcome.metrics
        else:
            log.info("This run has already finished.")
    if first_rank:
        print(_summary(metrics, make_task(splits.task)))
        print(f"Run folder: {job.folder}\nReport: {job.folder / REPORT}")


def _prepare_fit(
    job: Job, splits: DataSplits, encoder: Encoder | None
) -> tuple[Callable[[], Outcome], Callable[[], bool]]:
    """What fits the model, and what tells whether this process is the one that writes the results."""
    if job.config.uses_ensemble:
        return TableRun(job.config, splits).fit, lambda: True
    if job.config.uses_heads:
        return HeadsRun(job.config, splits, encoder).fit, lambda: True
    _prepare_lightning(job)
    from lightning.pytorch.utilities.exceptions import MisconfigurationException

    from automodel.runs.network_run import NetworkRun, is_first_rank
    from automodel.runs.phases import build_phases
    from automodel.runs.tuning_run import TuningRun

    if uses_estimator(job.config, splits):
        return partial(fit_estimator, job.config, splits), is_first_rank
    check_memory(job.config, splits)
    if splits.source.inputs:  # The reader of the user's file has said so, by the label's name.
        warnings.filterwarnings("ignore", r"Label \d+ never occurs")
    network_run = (
        TuningRun(job, splits)
        if job.config.fine_tunes
        else NetworkRun(job, splits, build_phases(job.config, splits, encoder=encoder))
    )

    def fit() -> Outcome:
        try:
            return replace(network_run.fit(), device=network_run.trainers[-1].strategy.root_device)
        except MisconfigurationException as error:
            raise InputError(f"Lightning refuses the trainer's settings: {error}") from error

    return fit, is_first_rank


def _summary(metrics: dict[str, Any], task: Task) -> str:
    figure = metrics[f"test_{task.score_name}"]
    score = f"{task.score_title} {f'{figure:.2%}' if task.score_is_share else number(figure, 4)}"
    line = f"Test {score}, test loss {metrics['test_loss']:.4f}, in {metrics['seconds']:.0f} s."
    return f"{line} {metrics.get('noise_summary') or ''}".rstrip()


def _prepare_lightning(job: Job) -> None:
    """Imported only here, since it takes seconds and the ensemble has no use for it."""
    from lightning.pytorch.utilities.warnings import PossibleUserWarning

    from automodel.runs.trainers import check_trainer_options

    # Its tips are addressed to the author of a training script, who here is not the user.
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", category=PossibleUserWarning)
    warnings.filterwarnings("ignore", message=r"Checkpoint directory .* exists and is not empty|.*LeafSpec")
    threading.excepthook = _show_thread_failure
    check_trainer_options(job.config.trainer)


def _show_thread_failure(failure: threading.ExceptHookArgs) -> None:
    """TensorBoard raises its writer thread's error again in the main thread, where it gets our message."""
    if not type(failure.thread).__module__.startswith("tensorboard."):
        threading.__excepthook__(failure)
