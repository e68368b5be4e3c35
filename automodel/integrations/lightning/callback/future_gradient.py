"""The future gradient under a Trainer: taken as the current one is, and brought to the same scale."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import lightning.pytorch as L
import torch
from lightning.fabric.utilities.data import sized_len
from torch import Tensor
from torch.utils.data import DataLoader

from automodel.estimation.gradients import added, future_gradients, mean_over_ranks
from automodel.estimation.internals import before_batch_transfer, training_loader
from automodel.estimation.scaling import divided, loss_scale
from automodel.fitting.traces import ChangeWatcher
from automodel.integrations.lightning.callback.future_stream import FutureStream, PairedStream
from automodel.integrations.lightning.callback.second_pass import no_second_pass

LossFunction = Callable[[Any, Any], Any]

PROBES = 4


class FutureGradient:
    """Sums one future batch for each current batch of an optimizer step."""

    def __init__(self, parameters: Sequence[Tensor], watcher: ChangeWatcher) -> None:
        self.parameters, self._watcher = parameters, watcher
        self.grads: list[Tensor | None] = [None] * len(parameters)
        self.complete = True
        self._current_losses: list[Tensor] = []
        self._future_losses: list[Tensor] = []

    def note_current_loss(self, trainer: L.Trainer, loss: Tensor) -> None:
        """Takes the loss as `on_before_backward` sees it: divided for accumulation, and multiplied by the scaler."""
        loss = loss.detach() * trainer.accumulate_grad_batches
        scaler = scaler_of(trainer)
        self._current_losses.append(loss if scaler is None else loss / loss_scale(scaler, loss))

    def mean_losses(self) -> tuple[Tensor, Tensor]:
        """The current and the future loss."""
        return torch.stack(self._current_losses).mean(), torch.stack(self._future_losses).mean()

    def accumulate(
        self, trainer: L.Trainer, stream: FutureStream | PairedStream, loss_fn: LossFunction | None, batch_index: int
    ) -> None:
        """Add the gradient of the stream's next batch."""
        with stream.next(trainer) as batch, _future_step(trainer, self._watcher):
            loss = None if batch is None else _loss(trainer, batch, batch_index, loss_fn)
            if loss is None:
                # The sum would have fewer batches than the current one has.
                self.complete = False
                return
            self._future_losses.append(loss.detach())
            # Lightning divides by this even in a short last window.
            loss = loss / trainer.accumulate_grad_batches
            scaler = scaler_of(trainer)
            # Not `.backward()`, which would add to `.grad` and set off DDP's hooks.
            grads = future_gradients(loss if scaler is None else scaler.scale(loss), self.parameters)
        self.grads = list(added(self.grads, grads) or ())

    def result(self, trainer: L.Trainer) -> list[Tensor | None] | None:
        """Unscaled, and averaged over the ranks. None if λ must not be updated from it."""
        grads = self.grads
        if trainer.world_size > 1:
            mean = partial(trainer.strategy.reduce, reduce_op="mean")
            grads = mean_over_ranks(grads, self.parameters, mean, self.complete)
        elif not self.complete:
            return None
        if (scaler := scaler_of(trainer)) is not None:
            grads = divided(grads, loss_scale(scaler, self.parameters[0]))
        return grads


def refuse_full_batch_training(trainer: L.Trainer, loss_fn: LossFunction | None) -> None:
    """One batch an epoch has a future only if the dataset or the step draws something new each time."""
    if trainer.num_training_batches != 1 or not all(map(_is_one_whole_batch, training_loader(trainer).flattened)):
        return
    stream, watcher, losses = FutureStream(), ChangeWatcher(), []
    for _ in range(PROBES):
        with stream.next(trainer) as batch, _future_step(trainer, watcher):
            loss = _loss(trainer, batch, 0, loss_fn)
        if loss is None:
            return
        losses.append(loss.detach())
    # Rows in another order change a loss by rounding alone.
    tolerance = 16 * torch.finfo(torch.promote_types(losses[0].dtype, torch.float32)).eps
    same = all(torch.allclose(loss, losses[0], rtol=tolerance, atol=0) for loss in losses)
    if trainer.strategy.reduce_boolean_decision(same):
        raise no_second_pass("it is a single batch, so the future would equal the present")


def _is_one_whole_batch(loader: Any) -> bool:
    """A sampler that draws only some rows, or draws with replacement, gives another batch each time."""
    if not isinstance(loader, DataLoader) or getattr(loader.sampler, "replacement", False):
        return False
    return sized_len(loader) == 1 and (loader.batch_size or 0) >= (sized_len(loader.dataset) or math.inf)


def _future_step(trainer: L.Trainer, watcher: ChangeWatcher) -> AbstractContextManager[None]:
    schedulers = [vars(config.scheduler) for config in trainer.lr_scheduler_configs]
    return watcher.future_step(trainer.lightning_module, [*trainer.optimizers, *schedulers])


def _loss(trainer: L.Trainer, batch: Any, batch_index: int, loss_fn: LossFunction | None) -> Tensor | None:
    module = trainer.lightning_module
    batch = trainer.precision_plugin.convert_input(batch)
    batch = before_batch_transfer(module, batch)
    batch = trainer.strategy.batch_to_device(batch, dataloader_idx=0)
    with torch.enable_grad(), trainer.precision_plugin.train_step_context():
        if loss_fn is not None:
            output = loss_fn(module, batch)
        elif _takes_batch_index(module.training_step):
            output = module.training_step(batch, batch_index)
        else:
            output = module.training_step(batch)
    return output["loss"] if isinstance(output, Mapping) else output


def _takes_batch_index(step: Callable[..., Any]) -> bool:
    arguments = inspect.signature(step).parameters.values()
    positional = [item for item in arguments if item.kind not in (item.KEYWORD_ONLY, item.VAR_KEYWORD)]
    return len(positional) > 1 or any(item.kind is item.VAR_POSITIONAL for item in positional)


def scaler_of(trainer: L.Trainer) -> Any:
    """The trainer's `GradScaler`, or None."""
    return getattr(trainer.precision_plugin, "scaler", None)
