"""Steering under a Lightning Trainer: reading its figures after each validation, on every rank alike."""

import math

import lightning.pytorch as L
import torch
from lightning.pytorch.utilities import rank_zero_warn

from automodel.integrations.lightning.callback import validation
from automodel.integrations.lightning.callback.amount import Amount
from automodel.integrations.lightning.callback.validation import RETURNED_LOSS, MeanLoss


class ValidationPass:
    """Notes what one validation returns and logs, and hands that to an `Amount` that is steered."""

    def __init__(self, trainer: L.Trainer, monitor: str | None, mode: str | None) -> None:
        self._monitor, self._mode, self._logged_before = monitor, mode, set(trainer.callback_metrics)
        self.returned = MeanLoss()

    def steer(self, trainer: L.Trainer, amount: Amount, training: float | None) -> None:
        """Call it at the end, with the mean training loss since the validation before."""
        figures, returned = dict(trainer.callback_metrics), self.returned.take()
        stopping = validation.watched_modes(trainer.early_stopping_callbacks)
        saving = validation.watched_modes(trainer.checkpoint_callbacks)
        if trainer.strategy.broadcast(amount.figure not in (None, self._monitor, RETURNED_LOSS, *figures)):
            amount.figure = None  # It was found in an earlier fit, which logged other names.
            amount.forget_curves()
        if amount.figure is None:
            found = validation.find_figure(figures, figures.keys() - self._logged_before, stopping | saving)
            if returned is not None and not validation.is_loss(found):
                found = found if found and validation.is_a_logged_score(returned, figures) else RETURNED_LOSS
            amount.figure = trainer.strategy.broadcast(found)
        if amount.figure is None:
            amount.kind = "unmonitored"
            rank_zero_warn(
                "AMCallback found no validation loss to steer by, so its penalty stays mild. Log one in "
                "validation_step, as in self.log('val_loss', loss), or name a figure with AMCallback(monitor=...)."
            )
            return
        figure = returned
        if amount.figure != RETURNED_LOSS:
            mode = self._mode or stopping.get(amount.figure)
            figure = validation.read_figure(figures, amount.figure, mode, saving.get(amount.figure))
        # A figure logged without sync_dist differs by rank, and the multiple must not.
        pair = [math.nan if value is None else value for value in (figure, training)]
        mean = trainer.strategy.reduce(torch.tensor(pair, device=trainer.strategy.root_device), reduce_op="mean")
        amount.steering.observe(trainer.global_step, *mean.tolist())
