"""Augmentation: the future has new images as well as new labels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from automodel.errors import InputError
from automodel.fitting.randomness import forked_randomness
from automodel.fitting.regularizers.base import BaseRegularizer, Batch, Ladder, NotTried, Situation
from automodel.fitting.rows import moved, on_device

SMALLEST_SIDE, MOST_CHANNELS = 8, 4
WARPS, DEFAULT_WARP = (0.0, 0.03, 0.06, 0.1), 0.06
CROP = 1 / 8  # of each side, at most

Transform = Callable[[Any], Any]


@dataclass(frozen=True)
class Generation:
    """How new inputs are made: by a random affine `warp` of this size, a `crop`, a `mirror`, or the user's `own`."""

    warp: float = 0.0
    crop: bool = False
    mirror: bool = False
    own: bool = False

    def __str__(self) -> str:
        parts = {f"warp {self.warp:g}": self.warp, "crop": self.crop, "mirror": self.mirror, "your transform": self.own}
        return " + ".join(name for name, used in parts.items() if used) or "observed"

    def apply(self, inputs: Any, seed: int, strength: float = 1.0, transform: Transform | None = None) -> Any:
        """A new batch, on the device of the old. At a `strength` of 0 it is the observed one."""
        if self == Generation():
            return inputs
        generator = torch.Generator().manual_seed(seed)
        if transform is None:
            return _resampled(inputs, self._maps(inputs, strength, generator))
        if strength < 1 and torch.rand((), generator=generator) >= strength:
            return inputs
        with forked_randomness(seed, inputs.device) if isinstance(inputs, Tensor) else forked_randomness(seed):
            return transform(inputs)

    def _maps(self, images: Tensor, strength: float, generator: torch.Generator) -> Tensor:
        """Each row gets an affine map of its own, where torchvision's transforms have one for the whole batch."""
        rows, sides = len(images), torch.tensor(images.shape[:1:-1])
        maps = torch.randn(rows, 2, 3, generator=generator).mul_(strength * self.warp).add_(torch.eye(2, 3))
        if self.crop:  # By whole pixels, which blurs nothing.
            shifts = torch.empty(rows, 2).uniform_(-1, 1, generator=generator) * (strength * CROP * sides + 0.5)
            maps[:, :, 2] += 2 * shifts.round() / sides
        if self.mirror:  # It does not fade, since a mirror image is as real as its original.
            maps[:, 0] *= torch.where(torch.rand(rows, 1, generator=generator) < 0.5, -1, 1)
        return maps


class Augmentation(BaseRegularizer):
    """A setting is a `Generation`. The size of the warps is tried first, and then mirror images and crops."""

    def __init__(self, transform: Transform | None = None) -> None:
        self._transform = transform

    def ladder(self, situation: Situation) -> Ladder:
        if not situation.generates_inputs:
            raise NotTried("you asked for the observed inputs")
        if self._transform is not None:
            return Ladder([Generation(), Generation(own=True)], Generation())
        if not are_images(situation.inputs):
            raise NotTried("the inputs are not images, and there is no transform")
        return Ladder([Generation(warp) for warp in WARPS], Generation(DEFAULT_WARP))

    def variations(self, setting: Generation, situation: Situation) -> list[Generation]:
        if self._transform is not None:
            return [setting]
        return [Generation(crop=True), setting, replace(setting, mirror=True), Generation(crop=True, mirror=True)]

    def on_batch(self, setting: Generation, batch: Batch) -> Batch:
        return replace(batch, inputs=setting.apply(batch.inputs, batch.seed, batch.clock.fading, self._transform))


def are_images(inputs: Any) -> bool:
    """Whether a batch looks like (rows, channels, height, width)."""
    if not isinstance(inputs, Tensor) or inputs.ndim != 4 or not inputs.is_floating_point():
        return False
    return inputs.shape[1] <= MOST_CHANNELS and min(inputs.shape[2:]) >= SMALLEST_SIDE


def try_transform(transform: Transform, inputs: Any, device: torch.device) -> list[Any]:
    """What the transform makes of a few rows, under several seeds, once it is clear that it takes a batch."""
    inputs = on_device(inputs, device)
    try:
        return [Generation(own=True).apply(inputs, seed, 1.0, transform) for seed in range(16)]
    except (RuntimeError, TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"transform fails on a batch of inputs: {error}. It must take a batch and return one, as those in "
            "torchvision.transforms.v2 do. Put steps such as ToTensor in the dataset."
        ) from error


def _resampled(images: Tensor, maps: Tensor) -> Tensor:
    height, width = images.shape[2:]
    precise = images.to(torch.promote_types(images.dtype, torch.float32))
    maps = moved(maps, precise.device, precise.dtype)
    # Pixels' centres. A sum of rows and columns is several times faster than `affine_grid`.
    across, down = (torch.linspace(1 / side - 1, 1 - 1 / side, side, device=maps.device) for side in (width, height))
    grid = (maps[:, :, 0, None] * across + maps[:, :, 2, None])[:, :, None] + (maps[:, :, 1, None] * down)[..., None]
    resampled = functional.grid_sample(precise, grid.permute(0, 2, 3, 1), padding_mode="border", align_corners=False)
    return resampled.to(images.dtype)
