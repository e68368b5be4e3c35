"""What the pieces of an ensemble share: they are their arrays, and nothing else."""

from typing import Any

import torch
from torch import Tensor, nn


class Part(nn.Module):
    """A module that is rebuilt whole from its `state_dict`, by passing that as keywords."""

    def __init__(self, **arrays: Any) -> None:
        super().__init__()
        for name, array in arrays.items():
            tensor = torch.as_tensor(array)
            self.register_buffer(name, tensor.float() if tensor.is_floating_point() else tensor)

    def __getstate__(self) -> dict[str, Any]:
        return {name: array.numpy() for name, array in self.arrays().items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Copies, since a pickle may be mapped read-only.
        type(self).__init__(self, **{name: torch.tensor(array) for name, array in state.items()})

    def arrays(self) -> dict[str, Tensor]:
        """The tensors themselves, by name."""
        return dict(self.named_buffers(remove_duplicate=False))
