"""Taking the future gradient beside the current one, without touching `.grad`."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, distributed

from automodel.errors import InputError
from automodel.estimation.internals import inside_fabric_backward

Gradients = Sequence[Tensor | None]

_LOOKUPS = ("Embedding", "Index", "Slice", "Select", "Gather")  # as the names of autograd's nodes begin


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
    with inside_fabric_backward():
        found = iter(torch.autograd.grad(loss, trainable, allow_unused=True))
    return [next(found) if parameter.requires_grad else None for parameter in parameters]


def added(total: Gradients | None, more: Gradients | None) -> Gradients | None:
    """The sum of two batches' gradients. None stands for no batch, or for a parameter that a batch did not use."""
    if total is None or more is None:
        return more if total is None else total
    return [_add(first, second) for first, second in zip(total, more, strict=True)]


def _add(total: Tensor | None, grad: Tensor | None) -> Tensor | None:
    if total is None or grad is None:
        return grad if total is None else total
    return grad + total if total.is_sparse else total + grad


def mean_over_ranks(
    gradients: Gradients, parameters: Sequence[Tensor], mean: Callable[[Tensor], Tensor], complete: bool = True
) -> list[Tensor | None]:
    """In one message. If any rank's are not `complete`, all get NaN and so leave λ alone, as after an overflow."""
    flat = torch.cat([dense(grad, item).reshape(-1) for grad, item in zip(gradients, parameters, strict=True)])
    parts = mean(flat if complete else flat.fill_(torch.nan)).split([item.numel() for item in parameters])
    return [part.view(parameter.shape) for part, parameter in zip(parts, parameters, strict=True)]


def mean_over_process_group(gradients: Gradients, parameters: Sequence[Tensor]) -> list[Tensor | None]:
    """DDP does not see `autograd.grad`. With a λ of its own, each rank's weights would drift from the others'."""
    ranks = distributed.get_world_size() if distributed.is_available() and distributed.is_initialized() else 1
    trainable = [index for index, parameter in enumerate(parameters) if parameter.requires_grad]
    if ranks == 1 or not trainable:
        return list(gradients)

    def mean(values: Tensor) -> Tensor:
        distributed.all_reduce(values.div_(ranks))
        return values

    means = mean_over_ranks([gradients[index] for index in trainable], [parameters[index] for index in trainable], mean)
    return list(map(dict(zip(trainable, means, strict=True)).get, range(len(parameters))))


def refuse_reentrant_checkpointing(loss: Tensor) -> None:
    """`autograd.grad` cannot see inside a reentrant checkpoint, and may report its parameters as unused."""
    if any(type(node).__name__ == "CheckpointFunctionBackward" for node in _graph(loss)):
        raise InputError(
            "Reentrant activation checkpointing hides parameters from the future gradient. Pass "
            "use_reentrant=False to torch.utils.checkpoint; for a Hugging Face model, call "
            "gradient_checkpointing_enable(gradient_checkpointing_kwargs={'use_reentrant': False})."
        )


def refuse_private_training(parameters: Iterable[Tensor], optimizer: object = None) -> None:
    """Opacus gives each parameter a `grad_sample`, from which its optimizer rebuilds the gradient."""
    if hasattr(optimizer, "noise_multiplier") or any(hasattr(parameter, "grad_sample") for parameter in parameters):
        raise InputError(
            "Auto-Modeling does not work with Opacus. Its optimizer rebuilds the gradient from per-sample gradients, "
            "which would drop the penalty and take in the future batch, and so break the privacy accounting. "
            "Use the optimizer's weight_decay instead."
        )


def lookup_tables(loss: Tensor) -> list[Tensor]:
    """The parameters of which the loss reads only some rows, as it does of an embedding."""
    lookups = (node for node in _graph(loss) if type(node).__name__.startswith(_LOOKUPS))
    sources = (source for node in lookups for source, _ in node.next_functions)
    return [source.variable for source in sources if hasattr(source, "variable")]


def _graph(loss: Tensor) -> set[Any]:
    pending, seen = [loss.grad_fn], set()
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            pending.extend(parent for parent, _ in node.next_functions)
    return seen


def dense(grad: Tensor | None, parameter: Tensor) -> Tensor:
    """A parameter that a batch does not use has a gradient of zero."""
    if grad is None:
        return parameter.new_zeros(()).expand_as(parameter)
    return grad.to_dense() if grad.is_sparse else grad
