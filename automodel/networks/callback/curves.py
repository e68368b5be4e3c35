"""Steering under a Lightning Trainer: reading its figures after each validation, on every rank alike."""

import math
from collections.abc import Sequence

import lightning.pytorch as L
import torch
from lightning.pytorch.utilities import rank_zero_warn

from automodel.networks.callback import validation
from automodel.networks.callback.amount import Amount
from automodel.networks.callback.validation import RETURNED_LOSS, MeanLoss


class Curves:
    """Gathers the losses between two validations, and hands them to an `Amount` that is steered."""

    def __init__(self, mode: str | None, saved: Sequence[float] = (0.0, 0)) -> None:
        self._mode, self.training, self.returned = mode, MeanLoss(saved[0], int(saved[1])), MeanLoss()
        self.logged_before_validation: set[str] = set()

    def steer(self, trainer: L.Trainer, amount: Amount) -> None:
        """Call it when a validation ends."""
        figures, returned, training = dict(trainer.callback_metrics), self.returned.take(), self.training.take()
        if amount.figure is None:
            found = validation.find_figure(figures, figures.keys() - self.logged_before_validation)
            amount.figure = trainer.strategy.broadcast(
                found if returned is None or validation.is_loss(found) else RETURNED_LOSS
            )
        if amount.figure is None:
            amount.kind = "unmonitored"
            rank_zero_warn(
                "AMCallback found no validation loss to steer by, so its penalty stays mild. Log one in "
                "validation_step, as in self.log('val_loss', loss), or name a figure with AMCallback(monitor=...)."
            )
            return
        figure = returned
        if amount.figure != RETURNED_LOSS:
            mode = self._mode or validation.mode_elsewhere(amount.figure, trainer.early_stopping_callbacks)
            figure = validation.read_figure(figures, amount.figure, mode)
        # A figure logged without sync_dist differs by rank, and the multiple must not.
        pair = [math.nan if value is None else value for value in (figure, training)]
        mean = trainer.strategy.reduce(torch.tensor(pair, device=trainer.strategy.root_device), reduce_op="mean")
        amount.steering.observe(trainer.global_step, *mean.tolist())
