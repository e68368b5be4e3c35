"""Plain `nn.Sequential` models, so that their weights load without this package."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import nn

from automodel.errors import InputError, check_integer, check_number


def fully_connected(input_shape: Sequence[int], outputs: int, width: int = 400, dropout: float = 0.0) -> nn.Sequential:
    """Two hidden layers of `width` units."""
    check_integer("width", width, 1)
    return nn.Sequential(nn.Flatten(), *_dense([math.prod(input_shape), width, width, outputs], dropout))


def linear(input_shape: Sequence[int], outputs: int, dropout: float = 0.0) -> nn.Sequential:
    """A network without hidden layers."""
    return nn.Sequential(nn.Flatten(), *_dense([math.prod(input_shape), outputs], dropout))


def convolutional(
    input_shape: Sequence[int], outputs: int, channels: int = 32, width: int = 200, dropout: float = 0.0
) -> nn.Sequential:
    """Two pooled 5×5 convolutions, of `channels` and twice as many, then two hidden layers of `width` units."""
    check_integer("channels", channels, 1)
    check_integer("width", width, 1)
    if len(input_shape) != 3 or min(input_shape[1:]) < 16:
        raise InputError(
            f"The CNN needs images of at least 16×16 pixels, and these rows have shape {tuple(input_shape)}. "
            "Use a fully connected model, such as model=fc400."
        )
    pixels = math.prod(((side - 4) // 2 - 4) // 2 for side in input_shape[1:])
    # Pooling before the ReLU gives the same function for a quarter of the ReLU's work.
    model = nn.Sequential(
        *_dropout(dropout),
        *(nn.Conv2d(input_shape[0], channels, 5), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Conv2d(channels, 2 * channels, 5), nn.MaxPool2d(2), nn.ReLU()),
        nn.Flatten(),
        *_dense([2 * channels * pixels, width, width, outputs], dropout),
    )
    return model.to(memory_format=torch.channels_last)


def _dense(sizes: Sequence[int], dropout: float) -> list[nn.Module]:
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(sizes):
        layers += [*_dropout(dropout), nn.Linear(inputs, outputs), nn.ReLU()]
    return layers[:-1]


def _dropout(rate: float) -> list[nn.Module]:
    check_number("dropout", rate, below=1)
    return [nn.Dropout(rate)] if rate else []
