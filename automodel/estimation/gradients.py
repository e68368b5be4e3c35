"""Taking the future gradient beside the current one, without touching `.grad`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from automodel.errors import InputError

Gradients = Sequence[Tensor | None]


def future_gradients(loss: Tensor, parameters: Sequence[Tensor]) -> list[Tensor | None]:
    """∂loss/∂θ for each parameter; None for those that are frozen or unused."""
    if not isinstance(loss, Tensor) or loss.numel() != 1 or not loss.requires_grad:
        raise InputError(
            "The future loss must be a scalar tensor that depends on the model. "
            "Return the loss itself, without calling .item(), .detach() or .backward() on it."
        )
    trainable = [parameter for parameter in parameters if parameter.requires_grad]
    if not trainable:
        return [None] * len(parameters)
    refuse_reentrant_checkpointing(loss)
    found = iter(torch.autograd.grad(loss, trainable, allow_unused=True))
    return [next(found) if parameter.requires_grad else None for parameter in parameters]


def refuse_reentrant_checkpointing(loss: Tensor) -> None:
    """`autograd.grad` cannot see inside a reentrant checkpoint, and may report its parameters as unused."""
    if "CheckpointFunctionBackward" in _operations(loss):
        raise InputError(
            "Reentrant activation checkpointing hides parameters from the future gradient. Pass "
            "use_reentrant=False to torch.utils.checkpoint; for a Hugging Face model, call "
            "gradient_checkpointing_enable(gradient_checkpointing_kwargs={'use_reentrant': False})."
        )


def is_regression(loss: Tensor) -> bool:
    """Whether the loss comes from torch's own squared or Huber loss."""
    return any(name.startswith(("MseLoss", "HuberLoss", "SmoothL1Loss")) for name in _operations(loss))


def _operations(loss: Tensor) -> set[str]:
    pending, seen = [loss.grad_fn], set()
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            pending.extend(parent for parent, _ in node.next_functions)
    return {type(node).__name__ for node in seen}


def dense(grad: Tensor | None, parameter: Tensor) -> Tensor:
    """A parameter that a batch does not use has a gradient of zero."""
    if grad is None:
        return parameter.new_zeros(()).expand_as(parameter)
    return grad.to_dense() if grad.is_sparse else grad
