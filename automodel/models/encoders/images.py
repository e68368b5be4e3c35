"""Encoders for images, from timm and from transformers."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from automodel.errors import InputError
from automodel.models.encoders.base import Encoder
from automodel.models.encoders.source import Source, require

log = logging.getLogger(__name__)

IMAGENET_MEAN, IMAGENET_STD, USUAL_SIZE = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225), 224
STRAY_SHARE = 0.02  # of the images, which may hold values beyond black or white


class ImageEncoder(Encoder):
    """Takes a batch of shape (images, 1 or 3, height, width), from 0 for black to 1 for white."""

    kind = "images"
    mean: Tensor
    std: Tensor

    def __init__(
        self, source: Source, model: nn.Module, size: int, mean: Sequence[float], std: Sequence[float]
    ) -> None:
        super().__init__(source, model, size)
        self.register_buffer("mean", torch.tensor(mean, dtype=torch.float32).reshape(-1, 1, 1))
        self.register_buffer("std", torch.tensor(std, dtype=torch.float32).reshape(-1, 1, 1))
        self.width = self(torch.zeros(1, 3, size, size)).shape[1]

    def forward(self, pixels: Tensor) -> Tensor:
        if pixels.shape[2:] != (self.size, self.size):
            shrinks = max(pixels.shape[2:]) > self.size
            pixels = functional.interpolate(pixels, (self.size, self.size), mode="bicubic", antialias=shrinks)
        pixels = (pixels.clamp(0, 1).expand(-1, 3, -1, -1) - self.mean) / self.std
        return functional.normalize(self.model(pixels).float(), dim=1)


def from_timm(source: Source, size: int | None) -> ImageEncoder:
    """Built from its architecture's name, so that its config cannot point to weights elsewhere."""
    timm, config = require("timm"), source.settings("config.json")
    own = config.get("pretrained_cfg", config)
    if ":" in config["architecture"] or not timm.is_model(config["architecture"]):
        raise InputError(f"timm has no model {config['architecture']!r}, which {source.name} needs. Upgrade timm.")
    options = {key: config[key] for key in ("num_classes", "global_pool") if key in config}
    options |= config.get("model_args", {}) | {"pretrained": False, "checkpoint_path": None}
    model = timm.create_model(config["architecture"], **options)
    if (path := source.folder / "model.safetensors").is_file():
        model.load_state_dict(require("safetensors.torch").load_file(path))
    else:
        model.load_state_dict(torch.load(source.folder / "pytorch_model.bin", map_location="cpu", weights_only=True))
    model.reset_classifier(0)
    trained_at = own.get("input_size", [USUAL_SIZE])[-1]
    size = _accepted(source, size, trained_at, None if own.get("fixed_input_size") else 1)
    return ImageEncoder(source, model, size, own.get("mean", IMAGENET_MEAN), own.get("std", IMAGENET_STD))


def from_transformers(source: Source, model: Any, pooler_trained: bool, size: int | None) -> ImageEncoder:
    """Of a model for both images and text, such as CLIP, the half for images."""
    model = getattr(model, "vision_model", model)
    own = source.settings("preprocessor_config.json")
    own = own or source.settings("processor_config.json").get("image_processor", {})
    mean, std = own.get("image_mean") or IMAGENET_MEAN, own.get("image_std") or IMAGENET_STD
    if own.get("do_normalize") is False:
        mean, std = [0.0], [1.0]
    built_for, step = getattr(model.config, "image_size", USUAL_SIZE), getattr(model.config, "patch_size", 1)
    sides = (own.get("do_center_crop", True) and own.get("crop_size")) or own.get("size") or built_for
    trained_at = min(filter(None, sides.values())) if isinstance(sides, dict) else sides
    pooled = _Pooled(model.eval(), pooler_trained)
    accepted = _accepted(source, size, trained_at, step if isinstance(step, int) else None)
    try:
        return ImageEncoder(source, pooled, accepted, mean, std)
    except (ValueError, RuntimeError):  # No config says whether a model takes other sizes than its own.
        return ImageEncoder(source, pooled, _accepted(source, size, built_for, None), mean, std)


def _accepted(source: Source, wanted: int | None, own: int, step: int | None) -> int:
    """The nearest multiple of `step`. Without a step, the model takes its `own` size alone."""
    size = own if wanted is None or step is None else max(1, round(wanted / step)) * step
    if wanted not in (None, size):
        log.warning("The encoder %s does not take images of %d pixels, so it gets %d.", source.name, wanted, size)
    return size


class _Pooled(nn.Module):
    """One vector for each image: the model's own, or else its first token, or else the mean of its feature map."""

    def __init__(self, model: nn.Module, pooler_trained: bool) -> None:
        super().__init__()
        self.model, self.pooler_trained = model, pooler_trained

    def forward(self, pixels: Tensor) -> Tensor:
        outputs = self.model(pixel_values=pixels)
        if self.pooler_trained and outputs.get("pooler_output") is not None:
            return outputs.pooler_output.flatten(1)
        hidden = outputs.last_hidden_state
        return hidden[:, 0] if hidden.ndim == 3 else hidden.mean(dim=(2, 3))


@dataclass(frozen=True)
class PixelRange:
    """Which values stand for black and for white in each channel of a user's images, however they were standardised.

    Among many images some are fully dark somewhere and some fully bright, so the extremes show the scale.
    """

    black: Tensor
    white: Tensor

    @classmethod
    def of(cls, batches: Iterable[Any]) -> Self:
        """From one pass over the images."""
        extremes = [torch.stack(_channels_first(batch).flatten(2).aminmax(dim=2)).cpu() for batch in batches]
        darkest, brightest = torch.cat(extremes, dim=1)
        if darkest.min() >= 0 and brightest.max() <= 1:
            return cls(torch.tensor(0.0), torch.tensor(1.0))
        black = darkest.quantile(STRAY_SHARE, dim=0, interpolation="lower")[:, None, None]
        white = brightest.quantile(1 - STRAY_SHARE, dim=0, interpolation="higher")[:, None, None]
        return cls(black, torch.where(white > black, white, black + 1))

    def to_unit(self, batch: Any) -> Tensor:
        """The images as an `ImageEncoder` takes them."""
        return ((_channels_first(batch).cpu() - self.black) / (self.white - self.black)).clamp(0, 1)


def _channels_first(batch: Any) -> Tensor:
    if isinstance(batch, Tensor) and batch.ndim == 3:
        return batch[:, None].float()
    if isinstance(batch, Tensor) and batch.ndim == 4 and {batch.shape[1], batch.shape[3]} & {1, 3}:
        return (batch if batch.shape[1] in (1, 3) else batch.permute(0, 3, 1, 2)).float()
    found = f"has the shape {tuple(batch.shape[1:])}" if isinstance(batch, Tensor) else "is no tensor"
    raise InputError(
        f"This encoder takes images of 1 or 3 channels, and each input {found}. Give inputs of shape (channels, "
        "height, width), or as the encoder a function of your own from a batch of inputs to features."
    )
