"""Running an encoder over many rows: in batches, with a progress bar, and only on rows that the cache lacks."""

import copy
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from rich.console import Console
from rich.progress import Progress
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from automodel.arrays import Array
from automodel.errors import InputError
from automodel.models.encoders.base import Encoder
from automodel.models.encoders.cache import FeatureCache, content_key
from automodel.models.encoders.texts import TextEncoder
from automodel.models.ensemble.precision import without_autocast

log = logging.getLogger(__name__)

BATCH = 32


@dataclass(frozen=True)
class Encoding:
    """How to run an encoder: where features are kept, whether a bar shows, and what to call after each batch."""

    cache_dir: Path | None = None
    visible: bool = False
    on_batch: Callable[[], None] = lambda: None

    def images(self, encoder: Encoder, batches: Iterable[Tensor], rows: int | None = None) -> Array:
        """From batches of pixels between 0 and 1, on the encoder's device."""
        parts = (part for batch in batches for part in batch.split(BATCH))
        return self._by_row(encoder, parts, rows, lambda part, places: part[places].to(encoder.device))

    def texts(self, encoder: Encoder, texts: Sequence[str]) -> Array:
        """Texts of like length share a batch, so that little of it is padding."""
        assert isinstance(encoder, TextEncoder)
        starts = range(0, len(texts), BATCH)
        lengths = np.array([len(tokens) for start in starts for tokens in encoder.tokens(texts[start : start + BATCH])])
        if cut := int(np.sum(lengths > encoder.size)):
            log.warning(
                "%d of %d texts are cut short for the encoder, which reads their first %d tokens. "
                "Their words and letters still count in full.",
                *(cut, len(texts), encoder.size),
            )
        order = np.argsort(-lengths, kind="stable")
        parts = ([texts[row] for row in order[start : start + BATCH]] for start in starts)
        features = self._by_row(encoder, parts, len(texts), lambda part, places: [part[row] for row in places])
        return features[np.argsort(order)]

    def anything(
        self, function: Callable[[Any], Any], batches: Iterable[Any], rows: int, device: torch.device
    ) -> Array:
        """With a user's function. It has no revision, so the cache knows it by its features of the first batch."""
        if isinstance(function, nn.Module):
            function = copy.deepcopy(function).to(device).eval()
        found: list[Array] = []
        cache = FeatureCache(None, b"")
        with self._bar(rows) as advance:
            for batch in batches:
                key, count = content_key(*tree_leaves(batch)), _rows_in(batch)
                if stored := cache.read([key]):
                    features = stored[key].reshape(count, -1)
                else:
                    features = _checked(function, tree_map_only(Tensor, lambda part: part.to(device), batch), count)
                    if not found:
                        cache = FeatureCache(self.cache_dir, content_key(key, features.tobytes()))
                    cache.write({key: features})
                found.append(features)
                advance(count)
        return np.concatenate(found)

    def _by_row(self, encoder: Encoder, batches: Iterable[Any], rows: int | None, pick: Callable[..., Any]) -> Array:
        """`pick` gives the rows at some places in a batch, as the encoder takes them."""
        # Not by its name, since a folder that has moved is the same encoder.
        cache = FeatureCache(self.cache_dir, content_key(encoder.source.revision, encoder.size))
        found = [np.zeros((0, encoder.width), "f4")]
        with self._bar(rows) as advance:
            for batch in batches:
                keys = [content_key(row) for row in batch]
                known = cache.read(keys)
                if new := {key: place for place, key in enumerate(keys) if key not in known}:
                    features = _checked(encoder, pick(batch, list(new.values())), len(new))
                    cache.write(fresh := dict(zip(new, features, strict=True)))
                    known |= fresh
                found.append(np.stack([known[key] for key in keys]))
                advance(len(keys))
        return np.concatenate(found)

    @contextmanager
    def _bar(self, rows: int | None) -> Iterator[Callable[[int], None]]:
        def advance(count: int) -> None:
            bar.advance(task, count)
            self.on_batch()

        with Progress(console=Console(stderr=True), disable=not self.visible, refresh_per_second=2) as bar:
            task = bar.add_task("Encoding", total=rows)
            yield advance


@torch.no_grad()
@without_autocast()
def _checked(function: Callable[[Any], Any], batch: Any, rows: int) -> Array:
    result = function(batch)
    if not isinstance(result, Tensor | np.ndarray) or result.shape[:1] != (rows,) or 0 in result.shape:
        found = f"the shape {tuple(result.shape)}" if hasattr(result, "shape") else f"a {type(result).__name__}"
        raise InputError(f"The encoder gave {found} for {rows} rows. It must give a tensor of shape (rows, features).")
    features = torch.as_tensor(result).detach().cpu().float().reshape(rows, -1).numpy().copy()
    if not np.isfinite(features).all():
        raise InputError("The encoder gave NaN or infinity. Check its weights, and the scale of the inputs.")
    return features


def _rows_in(batch: Any) -> int:
    """Texts are a list of rows. In any other batch, each tensor has the rows along its first axis."""
    return len(next((part for part in tree_leaves(batch) if isinstance(part, Tensor)), batch))
