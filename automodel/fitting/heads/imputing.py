"""Pretrained imputers for a model of the user's own: from its training inputs to an `Imputation`."""

import logging
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeAlias

import torch
from numpy.typing import ArrayLike

from automodel.arrays import Array
from automodel.errors import InputError
from automodel.fitting.heads.fit import fit_heads
from automodel.imputation.record import Imputation
from automodel.models.encoders.features import Encoding
from automodel.models.encoders.images import ImageEncoder, PixelRange
from automodel.models.encoders.loading import load_encoder
from automodel.models.heads import Features

log = logging.getLogger(__name__)

AnyEncoder: TypeAlias = str | os.PathLike[str] | Callable[[Any], Any]


def check_encoder(encoder: object) -> AnyEncoder | None:
    """Refuse what can be no encoder, without loading anything. "none" is None."""
    if encoder is None or (isinstance(encoder, str) and encoder == "none"):
        return None
    if not isinstance(encoder, str | os.PathLike) and not callable(encoder):
        raise InputError(
            f"encoder={encoder!r} is not valid. Give a name such as 'dinov2-small', a model's folder, or a function "
            "from a batch of inputs to their features."
        )
    return encoder


def impute_with_encoder(
    encoder: AnyEncoder,
    batches: Callable[[], Iterable[Any]],
    targets: Array,
    task_name: str,
    outputs: int,
    *,
    groups: ArrayLike | None = None,
    order: ArrayLike | None = None,
    weights: Array | None = None,
    seed: int = 0,
    device: torch.device | str = "cpu",
    cache_dir: Path | None = None,
    visible: bool = False,
    on_batch: Callable[[], None] = lambda: None,
) -> Imputation:
    """Encode each row once, and predict it by heads that did not see it.

    Args:
        encoder: A pretrained model for images, by its name or folder or already loaded. The images may be standardised
            in any way. Or else a function, which gets each batch as it is, on the `device`.
        batches: Starts a pass over the inputs, in the order of `targets`. There may be two passes.
        outputs: How many the user's model has.
        on_batch: Called after each batch, to show that the work goes on.
    """
    encoding = Encoding(cache_dir, visible, on_batch)
    if callable(encoder) and not isinstance(encoder, ImageEncoder):
        embedding = encoding.anything(encoder, batches(), len(targets), torch.device(device))
    else:
        pixels = PixelRange.of(batches())
        model = encoder if isinstance(encoder, ImageEncoder) else load_encoder(encoder, kind="images")
        log.info("The imputers use the encoder %s, at revision %s.", model.source.name, model.source.revision)
        embedding = encoding.images(model.to(device), map(pixels.to_unit, batches()), len(targets))
    options: dict[str, Any] = {"seed": seed, "weights": weights, "groups": groups, "order": order}
    return fit_heads(Features(embedding), targets, task_name, outputs, **options).imputation
