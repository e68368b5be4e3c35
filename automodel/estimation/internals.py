"""Every use that the λ step and the callbacks make of the private API of Lightning, torch and transformers.

None of these has a public equivalent. `tests/estimation/test_internals.py` names the one that a new release breaks.
Nothing here imports Lightning, so it serves both of its import names.
"""

import copy
import inspect
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn
from torch.amp.grad_scaler import OptState
from torch.utils.data import DataLoader

from automodel.errors import InputError


def training_loader(trainer: Any) -> Any:
    """The trainer's `CombinedLoader`. `trainer.train_dataloader` does not tell how its parts are combined."""
    return trainer.fit_loop._combined_loader


def combination_mode(combined_loader: Any) -> str:
    """How a `CombinedLoader` puts its parts together, such as "min_size"."""
    return combined_loader._mode


def before_batch_transfer(module: Any, batch: Any) -> Any:
    """The batch after `on_before_batch_transfer`, which is the datamodule's if that has one."""
    return module._on_before_batch_transfer(batch, dataloader_idx=0)


def averages_models(strategy: Any) -> bool:
    """Whether a strategy is post-local SGD."""
    return bool(getattr(strategy, "_model_averaging_period", None))


@contextmanager
def inside_fabric_backward() -> Iterator[None]:
    """Under mixed precision, Fabric raises on any backward pass that `fabric.backward` did not start."""
    modules: list[Any] = [sys.modules.get(name) for name in ("lightning.fabric.wrappers", "lightning_fabric.wrappers")]
    before = {module: module._in_fabric_backward for module in modules if module is not None}
    try:
        for module in before:
            module._in_fabric_backward = True
        yield
    finally:
        for module, value in before.items():
            module._in_fabric_backward = value


def calling_trainer(kind: type) -> tuple[Any, str | None]:
    """The `transformers.Trainer` that is calling a callback, and the folder it resumes from. It passes on neither."""
    frame = inspect.currentframe()
    while frame is not None:
        if isinstance(frame.f_locals.get("self"), kind) and "resume_from_checkpoint" in frame.f_locals:
            return frame.f_locals["self"], frame.f_locals["resume_from_checkpoint"]
        frame = frame.f_back
    raise InputError("AMTrainerCallback works only in transformers.Trainer.train. Under Lightning, use AMCallback.")


def has_unscaled(scaler: Any) -> bool:
    """Whether `unscale_` has been called on a `GradScaler` for a step that is still to come."""
    return any(state["stage"] is OptState.UNSCALED for state in scaler._per_optimizer_states.values())


def own_buffers(module: nn.Module) -> dict[str, Tensor | None]:
    """The mapping that holds a module's buffers. Writing to it sets off no hook."""
    return module._buffers


def own_parameters(module: nn.Module) -> dict[str, Any]:
    """The mapping that holds a module's parameters."""
    return module._parameters


def write_count(tensor: Tensor) -> int:
    """Rises with each change in place, except for those made through `.data`."""
    return tensor._version


def loader_with(loader: DataLoader[Any], **changes: Any) -> DataLoader[Any]:
    """A copy with workers of its own. It keeps every setting, and any subclass, without a guess at its constructor."""
    clone = copy.copy(loader)
    vars(clone).update(changes, _iterator=None)
    return clone
