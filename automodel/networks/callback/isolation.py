"""Running code so that it leaves no trace: not in the random streams, and not in the model."""

import pickle
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torchmetrics import Metric

CPU = torch.device("cpu")


def seed_generators(seed: int, device: torch.device = CPU) -> None:
    """Seed Python, NumPy, and torch on the CPU and on `device`. `torch.manual_seed` would touch every other GPU too."""
    random.seed(seed)
    np.random.seed(seed)
    torch.default_generator.manual_seed(seed)
    if device.type != "cpu":
        state = torch.Generator(device).manual_seed(seed).get_state()
        torch.get_device_module(device).set_rng_state(state, device)


def random_state_digest() -> int:
    """Changes whenever something draws from a global generator on the CPU."""
    return hash((random.getstate(), pickle.dumps(np.random.get_state()), torch.get_rng_state().numpy().tobytes()))


class RandomState:
    """Where the global generators of Python, NumPy and torch stand, on the CPU and on `device`."""

    def __init__(self, device: torch.device = CPU) -> None:
        self._python, self._torch, self._device = random.getstate(), torch.get_rng_state(), device
        self._numpy: Any = np.random.get_state(legacy=False)
        if "key" in self._numpy["state"]:
            self._numpy["state"]["key"] = self._numpy["state"]["key"].tolist()  # Restored several times faster.
        self._on_device = None if device.type == "cpu" else torch.get_device_module(device).get_rng_state(device)

    def restore(self) -> None:
        """Put them back there."""
        random.setstate(self._python)
        torch.set_rng_state(self._torch)
        np.random.set_state(self._numpy)
        if self._on_device is not None:
            torch.get_device_module(self._device).set_rng_state(self._on_device, self._device)


@contextmanager
def forked_randomness(seed: int, device: torch.device = CPU) -> Iterator[None]:
    """Inside, the global generators start from `seed`. Afterwards they go on as if nothing had been drawn."""
    before = RandomState(device)
    try:
        seed_generators(seed, device)
        yield
    finally:
        before.restore()


@contextmanager
def preserved_state(model: nn.Module) -> Iterator[None]:
    """Undo what a forward pass does to buffers, metrics and attributes, and drop what it logs.

    Tensors are swapped for copies. Restoring them in place would break the backward pass, which may have saved them.
    """
    copies: dict[int, Tensor] = {}

    def stand_in(value: Any) -> Any:
        if isinstance(value, Tensor) and not nn.parameter.is_lazy(value):
            if id(value) not in copies:  # What was tied stays tied.
                copies[id(value)] = value.clone()
            return copies[id(value)]
        return list(value) if isinstance(value, list) else value

    saved = [(module, dict(vars(module)), dict(module._buffers.items())) for module in model.modules()]
    lists = [(value, len(value)) for _, attributes, _ in saved for value in attributes.values() if type(value) is list]
    try:
        for module, _, buffers in saved:
            _set_buffers(module, buffers, stand_in)
            if isinstance(module, Metric):
                vars(module).update({name: stand_in(state) for name, state in module.metric_state.items()})
            if hasattr(type(module), "log_dict"):
                vars(module).update(log=_ignore, log_dict=_ignore)
        yield
    finally:
        for module, attributes, buffers in saved:
            vars(module).clear()
            vars(module).update(attributes)
            _set_buffers(module, buffers, lambda buffer: buffer)
        for items, length in lists:
            del items[length:]


def _set_buffers(module: nn.Module, buffers: dict[str, Tensor | None], convert: Callable[[Any], Any]) -> None:
    for name, buffer in buffers.items():
        module._buffers[name] = convert(buffer)


def _ignore(*args: Any, **kwargs: Any) -> None:
    pass
