"""What the pieces of an ensemble share: they are their arrays, and nothing else."""

from typing import Any, Self

import torch
from torch import Tensor, nn


class Part(nn.Module):
    """A module that is rebuilt whole from its `state_dict`, by passing that as keywords. A call never changes it."""

    def __init__(self, **arrays: Any) -> None:
        super().__init__()
        self._stored = tuple(arrays)
        for name, array in arrays.items():
            tensor = array if isinstance(array, Tensor) else torch.as_tensor(array, device="cpu")
            self.register_buffer(name, tensor.float() if tensor.is_floating_point() else tensor)

    def __getstate__(self) -> dict[str, Any]:
        return {name: array.cpu().numpy() for name, array in self.arrays().items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Copies, since a pickle may be mapped read-only.
        type(self).__init__(self, **{name: array.copy() for name, array in state.items()})

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return type(self)(**{name: array.clone() for name, array in self.arrays().items()})

    def arrays(self) -> dict[str, Tensor]:
        """The tensors themselves, by name."""
        return {name: getattr(self, name) for name in self._stored}

    def derive(self, name: str, array: Tensor) -> None:
        """Keep an array that follows from the others. It moves with them to another device, and is not stored."""
        self.register_buffer(name, array, persistent=False)
