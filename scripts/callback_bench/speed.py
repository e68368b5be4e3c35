"""What a step with the default callback costs over a plain step, under a Trainer."""

import statistics
import time
from collections.abc import Callable
from functools import partial

import lightning.pytorch as L
import torch
from torch import nn

from automodel import AMCallback
from automodel.estimation.learner import THIN_AFTER
from automodel.models.networks import fully_connected
from scripts.callback_bench.fit import Host, loader
from scripts.callback_bench.tasks import Project
from scripts.process import QUIET

MODELS: dict[str, tuple[int, Callable[[], nn.Module]]] = {
    "Two layers of 128": (20, partial(fully_connected, (20,), 10, 128)),
    "FC-400": (784, partial(fully_connected, (784,), 10, 400)),
}
VARIANTS = ("Steered, while there is no penalty", "While there is a penalty")
EPOCH_STEPS, TIMED_EPOCHS = 64, 8


def step_costs(name: str) -> dict[str, list[float]]:
    """Quartiles of the ratio of processor times. The variants take turns, an epoch each, after their first steps."""
    width, model = MODELS[name]
    rows = (torch.randn(64 * EPOCH_STEPS, width), torch.randint(10, (64 * EPOCH_STEPS,)))
    project = Project(rows, rows, rows, model, "share", epochs=1)
    runs = {"plain": [], VARIANTS[0]: [AMCallback()], VARIANTS[1]: [AMCallback()]}
    hosts = {variant: Host(project, 0) for variant in runs}

    def epoch(variant: str) -> float:
        timer = _Timer()
        # Validation is due only in a second epoch, so that the steered penalty stays at none.
        options = {"max_epochs": 1, "check_val_every_n_epoch": 2, "num_sanity_val_steps": 0, **QUIET}
        trainer = L.Trainer(accelerator="cpu", callbacks=[*runs[variant], timer], **options)
        trainer.fit(hosts[variant], loader(rows, 64, 0), loader(rows, 64) if variant == VARIANTS[0] else None)
        return timer.seconds

    untimed = THIN_AFTER // EPOCH_STEPS
    turns = [{variant: epoch(variant) for variant in runs} for _ in range(untimed + TIMED_EPOCHS)][untimed:]
    return {variant: statistics.quantiles([turn[variant] / turn["plain"] for turn in turns]) for variant in VARIANTS}


class _Timer(L.Callback):
    def on_train_epoch_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self.start = time.process_time()

    def on_train_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self.seconds = time.process_time() - self.start
