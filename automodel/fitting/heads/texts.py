"""A table's columns of free text, as the features that the heads learn from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from automodel.arrays import Array
from automodel.data.tfidf import TfIdf
from automodel.models.encoders.features import BATCH, Encoding
from automodel.models.encoders.texts import TextEncoder
from automodel.models.heads import Features

Texts = Mapping[str, Sequence[str]]  # by column
PREFIX = "vocabularies"  # of their tensors' names, among a run's weights


@dataclass(frozen=True)
class TextFeatures:
    """Each text column's TF-IDF and, with an `encoder`, its embedding. That may be a function of a list of strings."""

    vocabularies: dict[str, TfIdf]
    encoder: Callable[[Any], Any] | None

    @classmethod
    def fit(cls, texts: Texts, encoder: Callable[[Any], Any] | None) -> Self:
        """From the training rows."""
        return cls({name: TfIdf.fit(column) for name, column in texts.items()}, encoder)

    def __call__(self, texts: Texts, columns: Array, encoding: Encoding) -> Features:
        """`columns` are the numbers that the rest of the table became."""
        terms = sparse.hstack([tfidf.transform(texts[name]) for name, tfidf in self.vocabularies.items()], "csr")
        embeddings = [self._embedding(list(texts[name]), encoding) for name in self.vocabularies if self.encoder]
        return Features(np.hstack(embeddings) if embeddings else None, columns, terms / len(self.vocabularies) ** 0.5)

    def _embedding(self, texts: list[str], encoding: Encoding) -> Array:
        assert self.encoder is not None
        if isinstance(self.encoder, TextEncoder):
            return encoding.texts(self.encoder, texts)
        batches = (texts[start : start + BATCH] for start in range(0, len(texts), BATCH))
        return encoding.anything(self.encoder, batches, len(texts), torch.device("cpu"))

    def tensors(self) -> dict[str, Tensor]:
        """The vocabularies, for a file of weights."""
        return {
            f"{PREFIX}.{place}.{part}": torch.tensor(array)
            for place, tfidf in enumerate(self.vocabularies.values())
            for part, array in tfidf.to_arrays().items()
        }

    @classmethod
    def from_tensors(cls, names: Sequence[str], tensors: Mapping[str, Tensor], encoder: Any) -> Self:
        """The reverse of `tensors`, for the columns of these `names`."""

        def vocabulary(place: int) -> TfIdf:
            return TfIdf.from_arrays(
                {part: tensors[f"{PREFIX}.{place}.{part}"].numpy() for part in ("terms", "rarity")}
            )

        return cls({name: vocabulary(place) for place, name in enumerate(names)}, encoder)
