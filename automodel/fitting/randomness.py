"""Running code so that it leaves no trace in the random streams."""

import pickle
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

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
