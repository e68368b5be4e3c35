"""Training batches that draw on the future: generated inputs, and targets moved toward the posterior."""

from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor
from torch.nn import functional

from automodel.arrays import Array
from automodel.fitting.generated import Generation, Transform
from automodel.fitting.rows import moved


class BatchServer:
    """Turns each observed batch into the one that is trained on, and remembers it for the paired future.

    Args:
        generation: How inputs are generated, with the user's `transform` if they have one.
        future: Each row's class probabilities, or its mean. None where the future agrees with every target.
        weight: The share of the future in the targets that the weights learn from.
        soft: Whether the module reads `soft_targets`. Otherwise labels are drawn with those probabilities.
        device: The model's.
    """

    def __init__(
        self,
        generation: Generation,
        transform: Transform | None,
        future: Array | None,
        weight: float,
        soft: bool,
        device: torch.device,
    ) -> None:
        self._generation, self._transform, self._device = generation, transform, device
        self._future = None if future is None else torch.as_tensor(future)
        self._weight, self._soft = weight, soft
        self._paired: list[Any] = []
        self.soft_targets: Tensor | None = None

    def serve(self, batch: list[Any], rows: Tensor, seed: int, progress: float) -> list[Any]:
        """`rows` are the batch's places in the training set, and `progress` is the share of the run that is done."""
        inputs, observed = batch
        if self._generation != Generation():
            inputs = self._generation.apply(
                apply_to_collection(inputs, Tensor, moved, self._device), seed, progress, self._transform
            )
        current, future = (observed, observed) if self._future is None else self._targets(observed, rows, seed)
        self._paired = [inputs, future]
        return [inputs, current]

    def paired_batch(self) -> list[Any]:
        """The inputs that were last served, with their future targets."""
        return list(self._paired)

    def _targets(self, observed: Tensor, rows: Tensor, seed: int) -> tuple[Tensor, Tensor]:
        assert self._future is not None
        future = self._future[rows]
        if future.ndim == 1:
            # The weights keep the observed numbers: a mean of the imputers' would only blur them.
            return observed, _like(future if observed.is_floating_point() else future.round(), observed)
        if self._soft:
            future = moved(future.float(), observed.device)
            given = functional.one_hot(observed.reshape(-1).long(), future.shape[1])
            self.soft_targets = future.lerp(given.to(future), 1 - self._weight)
            return observed, future
        generator = torch.Generator().manual_seed(seed + 1)
        drawn = _like(torch.multinomial(future, 1, generator=generator), observed)
        from_future = _like(torch.rand(len(rows), generator=generator) < self._weight, observed).bool()
        return torch.where(from_future, drawn, observed), drawn


def _like(values: Tensor, observed: Tensor) -> Tensor:
    return moved(values.to(observed.dtype), observed.device).view_as(observed)
