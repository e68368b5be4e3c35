"""Generated inputs: the future has new images as well as new labels. This is data augmentation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from automodel.errors import InputError
from automodel.fitting.randomness import forked_randomness
from automodel.fitting.rows import moved

INPUTS = ("generated", "observed")
SMALLEST_SIDE, MOST_CHANNELS = 8, 4

Transform = Callable[[Any], Any]


@dataclass(frozen=True)
class Generation:
    """How new inputs are made: by a random affine `warp` of this size, by a `mirror`, or by the user's transform."""

    warp: float = 0.0
    mirror: bool = False
    own: bool = False

    def __str__(self) -> str:
        parts = [f"warp {self.warp:g}"] * bool(self.warp) + ["mirror"] * self.mirror + ["your transform"] * self.own
        return " + ".join(parts) or "observed"

    def apply(self, inputs: Any, seed: int, progress: float = 0.0, transform: Transform | None = None) -> Any:
        """A new batch, on the device of the old. It fades into the observed one over the second half of a run."""
        strength = min(1.0, max(0.0, 2 * (1 - progress)))
        if not (self.warp or self.mirror or self.own):
            return inputs
        generator = torch.Generator().manual_seed(seed)
        if not self.own:
            return _warped(inputs, strength * self.warp, strength * self.mirror / 2, generator)
        assert transform is not None
        if torch.rand((), generator=generator) >= strength:
            return inputs
        with forked_randomness(seed, inputs.device) if isinstance(inputs, Tensor) else forked_randomness(seed):
            return transform(inputs)


def are_images(inputs: Any) -> bool:
    """Whether a batch looks like (rows, channels, height, width)."""
    if not isinstance(inputs, Tensor) or inputs.ndim != 4 or not inputs.is_floating_point():
        return False
    return inputs.shape[1] <= MOST_CHANNELS and min(inputs.shape[2:]) >= SMALLEST_SIDE


def try_transform(transform: Transform, inputs: Any) -> list[Any]:
    """What the transform makes of a few rows, under several seeds, once it is clear that it takes a batch."""
    try:
        return [Generation(own=True).apply(inputs, seed, transform=transform) for seed in range(16)]
    except (RuntimeError, TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"transform fails on a batch of inputs: {error}. It must take a batch and return one, as those in "
            "torchvision.transforms.v2 do. Put steps such as ToTensor in the dataset."
        ) from error


def _warped(images: Tensor, size: float, mirrored_share: float, generator: torch.Generator) -> Tensor:
    """Each row gets a map of its own, I + size·N(0, 1), where torchvision's RandomAffine has one for the batch."""
    rows, _, height, width = images.shape
    maps = torch.randn(rows, 2, 3, generator=generator).mul_(size).add_(torch.eye(2, 3))
    if mirrored_share:
        maps[:, 0] *= torch.where(torch.rand(rows, 1, generator=generator) < mirrored_share, -1, 1)
    precise = images.to(torch.promote_types(images.dtype, torch.float32))
    maps = moved(maps, precise.device, precise.dtype)
    # Pixels' centres. A sum of rows and columns is several times faster than `affine_grid`.
    across, down = (torch.linspace(1 / side - 1, 1 - 1 / side, side, device=maps.device) for side in (width, height))
    grid = (maps[:, :, 0, None] * across + maps[:, :, 2, None])[:, :, None] + (maps[:, :, 1, None] * down)[..., None]
    return functional.grid_sample(precise, grid.permute(0, 2, 3, 1), padding_mode="border", align_corners=False).to(
        images.dtype
    )
