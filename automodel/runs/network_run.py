"""A run whose model is a network, trained by Lightning."""

import logging
import time
from dataclasses import asdict
from typing import Any

import lightning.pytorch as L
from lightning.pytorch.utilities import rank_zero_only

from automodel.data.splits import DataSplits
from automodel.imputation.plots import ks_plot
from automodel.integrations.lightning.callback.monitoring import tensorboard_writers
from automodel.integrations.lightning.datamodule import AMDataModule
from automodel.integrations.lightning.history import History
from automodel.integrations.lightning.module import AMModule
from automodel.integrations.lightning.resuming import Stopwatch
from automodel.runs.folder import RunFolder
from automodel.runs.outcome import Outcome
from automodel.runs.phases import Phase
from automodel.runs.settings import Job
from automodel.runs.trainers import build_trainer
from automodel.serving.stored import Member

log = logging.getLogger(__name__)


class NetworkRun:
    """Trains each phase in turn. Everything is built and checked first, so that a mistake leaves no folder."""

    def __init__(self, job: Job, splits: DataSplits, phases: list[Phase]) -> None:
        self.folder, self.phases = RunFolder(job.folder), phases
        self.watches, self.history = [Stopwatch() for _ in self.phases], History()
        self.phases[-1].callbacks.extend([self.history, _ShowImputation()])
        self.trainers = [
            build_trainer(job, phase, watch) for phase, watch in zip(self.phases, self.watches, strict=True)
        ]
        if isinstance(data := self.phases[-1].data, AMDataModule):
            data.trainer = self.trainers[-1]
            data.check()

    def fit(self) -> Outcome:
        """Impute and train, going on from whatever is cached or checkpointed."""
        start, module, data = time.perf_counter(), self.phases[-1].module, self.phases[-1].data
        checkpoints = [self.folder.checkpoint(phase.name) for phase in self.phases]
        for phase, trainer, checkpoint in zip(self.phases, self.trainers, checkpoints, strict=True):
            if is_first_rank():
                log.info("%s: %d epochs%s", phase.title, phase.epochs, f", resuming {checkpoint}" if checkpoint else "")
            trainer.fit(phase.module, datamodule=phase.data, ckpt_path=checkpoint, weights_only=True)
        seconds = time.perf_counter() - start + sum(watch.earlier for watch in self.watches)

        imputation = data.imputation if isinstance(data, AMDataModule) else None
        metrics: dict[str, Any] = {"seconds": seconds + (imputation.cached_seconds if imputation else 0)}
        if isinstance(data, AMDataModule):
            metrics["choices"] = {name: asdict(choice) for name, choice in data.choices.items()}
        final = Member(module.model.state_dict(), **module.target_units())
        strengths = module.strengths() if isinstance(module, AMModule) else {}
        own = data.own_imputation if isinstance(data, AMDataModule) else None
        return Outcome(final, metrics, imputation, own, curves=self.history.table(), strengths=strengths)


def is_first_rank() -> bool:
    """A Trainer does not know its rank before `fit`."""
    return rank_zero_only.rank == 0  # type: ignore[attr-defined]


class _ShowImputation(L.Callback):
    """The datamodule imputes as the fit is set up, since its trials copy the module's optimizer."""

    def on_fit_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if isinstance(data := trainer.datamodule, AMDataModule) and trainer.is_global_zero:  # type: ignore[attr-defined]
            _log_imputation(data, trainer)


def _log_imputation(data: AMDataModule, trainer: L.Trainer) -> None:
    choices, imputation = data.choices, data.imputation
    log.info("Imputed at the ratio %g (KS distance %.3g).", imputation.ratio, imputation.ks_statistic)
    for writer in tensorboard_writers(trainer):
        writer.add_figure("imputation/qq_plot", imputation.qq_plot(), 0, close=False)
        writer.add_figure("imputation/ks_by_ratio", ks_plot(imputation.calibration, imputation.ratio), 0, close=False)
        for ratio, test in sorted(imputation.calibration.items()):
            writer.add_scalar("imputation/ks_by_ratio_percent", test.statistic, round(100 * ratio))
        for name, choice in choices.items():
            writer.add_text(f"choices/{name}", str(choice), 0)
            for candidate, loss in choice.held_out_loss.items():
                writer.add_scalar(f"held_out_loss/{name}/{candidate}", loss, 0)
        writer.flush()
