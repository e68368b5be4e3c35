"""Refusing a network that cannot fit in memory, and explaining the shortages that could not be foreseen."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from automodel.data.splits import DataSplits
from automodel.data.tables.formats.sizes import memory_limit
from automodel.errors import AutomodelError, InputError
from automodel.runs.build import architecture
from automodel.runs.settings import Config
from automodel.runs.targets import model_function

# The least that a step holds for each weight: itself, its gradient and its momentum; and λ with its future gradient.
COPIES, COPIES_TO_LEARN = 3, 2
REMEDY = "Lower model.width, recipe.batch_size, data.size or imputation.n_jobs, or use fewer rows (data.train_size)."


def check_memory(config: Config, splits: DataSplits) -> None:
    """From a lower bound, worked out on a model without storage. A user's own function is not called for this."""
    options = architecture(config, splits)
    if not str(options.get("_target_")).startswith("automodel.models."):
        return
    batch_size = max(2, min(config.recipe.batch_size, len(splits.train)))
    build = model_function(options | {"pretrained": False} if "pretrained" in options else options)
    with torch.device("meta"):
        model = build()
        weights = sum(weight.nbytes for weight in model.parameters())
        copies = COPIES + COPIES_TO_LEARN * (config.method["name"] == "am")
        # A GPU holds all but the first copy, and says itself at the first step if it is too small.
        on_gpu = config.trainer.get("accelerator") != "cpu" and torch.cuda.is_available()
        needed = weights if on_gpu else max(copies * weights, weights + _kept_bytes(model, batch_size, splits))
    if needed > (limit := memory_limit()):
        raise InputError(
            f"Training this model, on batches of {batch_size} inputs of shape {splits.input_shape}, needs at least "
            f"{needed / 2**30:,.1f} GB of memory, and this process may use {limit / 2**30:,.1f} GB. {REMEDY}"
        )


def _kept_bytes(model: nn.Module, batch_size: int, splits: DataSplits) -> int:
    """The inputs of the layers with weights, which the backward pass needs."""
    sizes: list[int] = []

    def note(layer: nn.Module, inputs: tuple[Any, ...]) -> None:
        sizes.extend(one.nbytes for one in inputs if isinstance(one, Tensor))

    for layer in model.modules():
        if next(layer.parameters(recurse=False), None) is not None:
            layer.register_forward_pre_hook(note)
    try:
        model(torch.empty(batch_size, *splits.input_shape))
    except (RuntimeError, AssertionError, ValueError):  # The fit's own checks name a model that does not suit its data.
        return 0
    return sum(sizes)


@contextmanager
def explaining_shortage() -> Iterator[None]:
    """Give a failed allocation, on any device, a message with the remedy."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        reason = str(error).partition("\n")[0]
        if isinstance(error, RuntimeError) and not any(sign in reason for sign in ("CPUAllocator", "out of memory")):
            raise
        raise AutomodelError(f"The run ran out of memory ({reason[-160:] or 'no more is known'}). {REMEDY}") from error
