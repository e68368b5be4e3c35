"""From observed rows to the batch that is trained on, and its future. Trials and the final fit share this."""

import hashlib
from typing import Any

import torch
from torch import Tensor

from automodel.arrays import Array
from automodel.fitting.regularizers import Batch, Clock
from automodel.fitting.regularizers.mix import Mix
from automodel.fitting.rows import moved, on_device
from automodel.fitting.tasks import Task


class FutureTargets:
    """What the posterior expects of each row: class probabilities, or a mean. Its `repr` is part of a cache key."""

    def __init__(self, expectation: Array) -> None:
        self.values = torch.as_tensor(expectation, device="cpu")
        self._digest = hashlib.sha256(expectation.round(3).tobytes()).hexdigest()

    def __repr__(self) -> str:
        return self._digest


class BatchServer:
    """Gives each batch its future targets, and applies the regularisers to it.

    Args:
        future: None where the future agrees with every given target.
        soft: Whether the loss takes expectations as targets. Otherwise labels are drawn with those probabilities.
        device: The model's.
    """

    def __init__(self, mix: Mix, task: Task, future: FutureTargets | None, soft: bool, device: torch.device) -> None:
        self._mix, self._task, self._future, self._device = mix, task, future, device
        self._soft, self.clock = soft and future is not None, Clock()

    def serve(self, inputs: Any, given: Tensor, rows: Tensor, seed: int) -> Batch:
        """`rows` are the batch's places in the training set."""
        inputs, future = on_device(inputs, self._device), None
        if self._future is not None and self._soft:
            future = moved(self._future.values[rows], given.device, _precision(given))
            given = self._task.as_soft(given, future)
        elif self._future is not None:
            drawn = self._task.as_given(self._future.values[rows], torch.Generator().manual_seed(seed + 1))
            future = moved(like_targets(drawn, given), given.device).view_as(given)
        return self._mix.on_batch(Batch(inputs, given, future, self._soft, seed, self.clock))


def like_targets(values: Tensor, given: Tensor) -> Tensor:
    """In the type of the given targets. Counts are rounded, since a cast would take them all toward zero."""
    return (values.round() if values.is_floating_point() and not given.is_floating_point() else values).to(given.dtype)


def _precision(given: Tensor) -> torch.dtype:
    return torch.promote_types(given.dtype, torch.float32)
