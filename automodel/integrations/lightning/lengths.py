"""How long a Trainer's run is."""

import math

import lightning.pytorch as L
from lightning.fabric.utilities.data import sized_len

from automodel.estimation.internals import training_loader


def planned_steps(trainer: L.Trainer) -> int | None:
    """The optimizer steps in the whole run, where the trainer can tell."""
    steps = trainer.estimated_stepping_batches
    return int(steps) if 0 < steps < math.inf else None


def epoch_steps(trainer: L.Trainer) -> int | None:
    """The optimizer steps in one pass over all the training data, even if the trainer cuts its epochs short."""
    batches = sized_len(training_loader(trainer))
    return math.ceil(batches / trainer.accumulate_grad_batches) if batches else None
