"""Pretrained image backbones, from timm."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from automodel.errors import InputError
from automodel.models.encoders.source import require


def backbone(
    input_shape: Sequence[int],
    outputs: int,
    name: str = "resnet18.a1_in1k",
    pretrained: bool = True,
    dropout: float = 0.0,
    pixels: Sequence[float] | None = None,
) -> nn.Module:
    """Any of timm's models under a new head. Its weights are downloaded from Hugging Face once.

    `pixels` are the mean and the spread, out of 255, by which the inputs were standardised. With them, the model gets
    its inputs on the scale that it was trained on. A model that cannot take their size gets one that it can.
    """
    timm = require("timm")
    if len(input_shape) != 3:
        raise InputError("A pretrained backbone needs images. For a table, use model=mlp, linear or tree.")
    # A name with a source, such as hf-hub:…, would let a run folder choose what is fetched.
    if ":" in name or not timm.is_model(name):
        raise InputError(f"timm has no model {name!r}. timm.list_pretrained() gives the names.")
    create = partial(timm.create_model, name, in_chans=input_shape[0], num_classes=outputs, drop_rate=dropout)
    try:
        own = timm.models.get_pretrained_cfg(name)
        size, options = _accepted_size(create, input_shape) if own and own.fixed_input_size else (None, {})
        model = create(pretrained=pretrained, **options)
    except (OSError, RuntimeError) as error:
        raise InputError(f"Cannot get the weights of {name}: {error}. Check the network, or use model=cnn.") from error
    if size is not None or pixels is not None:
        # A hook, so that the weights keep timm's own names.
        model.register_forward_pre_hook(_AsTrained(size, pixels, model.pretrained_cfg))
    return model


def _accepted_size(create: Callable[..., Any], shape: Sequence[int]) -> tuple[Sequence[int] | None, dict[str, Any]]:
    """The first that works of: the inputs' size, the nearest whole number of patches, and the model's own size."""
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        usual = create().eval()
        patch = getattr(getattr(usual, "patch_embed", None), "patch_size", (1,))[0]
        nearest = tuple(max(1, round(side / patch)) * patch for side in shape[1:])
        for size, options in ((None, {}), (nearest, {"img_size": nearest})):
            try:
                (create(**options).eval() if options else usual)(torch.zeros(1, shape[0], *(size or shape[1:])))
            except (AssertionError, RuntimeError, TypeError, ValueError):
                continue
            return size, options
    return usual.pretrained_cfg["input_size"][1:], {}


@dataclass(frozen=True, eq=False)
class _AsTrained:
    size: Sequence[int] | None
    pixels: Sequence[float] | None
    own: dict[str, Any]

    def __call__(self, model: nn.Module, arguments: tuple[Tensor]) -> Tensor:
        (images,) = arguments
        if self.size is not None and tuple(self.size) != images.shape[2:]:
            images = functional.interpolate(images, tuple(self.size), mode="bilinear")
        if self.pixels is None:
            return images
        mean, std = (images.new_tensor(self.own[key])[:, None, None] for key in ("mean", "std"))
        if len(mean) != images.shape[1]:
            mean, std = mean.mean(), std.mean()
        return ((images * self.pixels[1] + self.pixels[0]) / 255 - mean) / std
