"""The future gradient under a Trainer: taken as the current one is, and brought to the same scale."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import lightning.pytorch as L
import torch
from torch import Tensor
from torch.optim import Optimizer

from automodel.estimation.gradients import dense, future_gradients
from automodel.networks.callback.future_stream import FutureStream
from automodel.networks.callback.guidance import PairedStream
from automodel.networks.callback.isolation import preserved_state

LossFunction = Callable[[Any, Any], Any]


class FutureGradient:
    """Sums one future batch for each current batch of an optimizer step."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.parameters = parameters
        self.grads: list[Tensor | None] = [None] * len(parameters)
        self.complete = True
        self._current_losses: list[Tensor] = []
        self._future_losses: list[Tensor] = []

    def note_current_loss(self, trainer: L.Trainer, loss: Tensor) -> None:
        """Takes the loss as `on_before_backward` sees it: divided for accumulation, and multiplied by the scaler."""
        loss = loss.detach() * trainer.accumulate_grad_batches
        scaler = scaler_of(trainer)
        self._current_losses.append(loss if scaler is None else loss / _scale(scaler, loss))

    def mean_losses(self) -> tuple[Tensor, Tensor]:
        return torch.stack(self._current_losses).mean(), torch.stack(self._future_losses).mean()

    def accumulate(
        self, trainer: L.Trainer, stream: FutureStream | PairedStream, loss_fn: LossFunction | None, batch_index: int
    ) -> None:
        module = trainer.lightning_module
        with stream.next(trainer) as batch, preserved_state(module):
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
        self.grads = [_add(total, grad) for total, grad in zip(self.grads, grads, strict=True)]

    def result(self, trainer: L.Trainer) -> list[Tensor | None] | None:
        """Unscaled, and averaged over the ranks. None if λ must not be updated from it."""
        grads = self.grads
        if trainer.world_size > 1:
            grads = self._mean_over_ranks(trainer)
        elif not self.complete:
            return None
        if (scaler := scaler_of(trainer)) is not None:
            inverse = _scale(scaler, self.parameters[0]).reciprocal()
            grads = [None if grad is None else grad * inverse for grad in grads]
        return grads

    def _mean_over_ranks(self, trainer: L.Trainer) -> list[Tensor | None]:
        pairs = list(zip(self.grads, self.parameters, strict=True))
        flat = torch.cat([dense(grad, parameter).reshape(-1) for grad, parameter in pairs])
        if not self.complete:
            flat.fill_(torch.nan)  # Every rank then leaves λ alone, as after an overflow.
        flat = trainer.strategy.reduce(flat, reduce_op="mean")
        parts = flat.split([parameter.numel() for parameter in self.parameters])
        return [part.view(parameter.shape) for part, parameter in zip(parts, self.parameters, strict=True)]


@contextmanager
def unscaled_gradients(trainer: L.Trainer, optimizer: Optimizer, parameters: Sequence[Tensor]) -> Iterator[None]:
    """Under 16-mixed, a fused optimizer unscales for itself, so Lightning leaves its gradients scaled."""
    scaler = scaler_of(trainer)
    if scaler is None or not getattr(optimizer, "_step_supports_amp_scaling", False):
        yield
        return
    scale = _scale(scaler, parameters[0])
    _multiply_gradients(parameters, scale.reciprocal())
    yield
    _multiply_gradients(parameters, scale)


def _loss(trainer: L.Trainer, batch: Any, batch_index: int, loss_fn: LossFunction | None) -> Tensor | None:
    module = trainer.lightning_module
    batch = trainer.precision_plugin.convert_input(batch)
    batch = module._on_before_batch_transfer(batch, dataloader_idx=0)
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


def _add(total: Tensor | None, grad: Tensor | None) -> Tensor | None:
    if total is None or grad is None:
        return grad if total is None else total
    return grad + total if total.is_sparse else total + grad


def scaler_of(trainer: L.Trainer) -> Any:
    return getattr(trainer.precision_plugin, "scaler", None)


def _scale(scaler: Any, like: Tensor) -> Tensor:
    """`get_scale()` would wait for the device."""
    return scaler.scale(torch.ones((), device=like.device))


def _multiply_gradients(parameters: Sequence[Tensor], factor: Tensor) -> None:
    for parameter in parameters:
        if parameter.grad is not None:
            parameter.grad.mul_(factor)
