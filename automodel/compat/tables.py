"""Tables and images as versions 1 and 2 read them, so that their models go on getting the features that they learnt."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from automodel.arrays import Array
from automodel.data.tables import kinds
from automodel.data.tables.cells import distinct_texts
from automodel.data.tables.clutter import same_headers
from automodel.data.tables.encoding import MAX_CATEGORIES, MEASURED, Column, fit_measure
from automodel.data.tables.formats.sheets import Hints
from automodel.data.tables.new_rows import TableEncoder
from automodel.data.tables.opening import Conventions
from automodel.data.tables.quantities import Quantity, read_quantity, read_simple_quantity
from automodel.data.tables.values import Values
from automodel.data.text import key
from automodel.data.tfidf import words_and_pairs

if TYPE_CHECKING:
    from automodel.data.splits import DataSplits

MOST_TERMS = 500


class Version2Values(Values):
    """Version 2 did not take 1001 for the 01001 of training, nor 12 ± 3 for a number."""

    @staticmethod
    def quantity(word: str) -> Quantity | None:
        return None if "±" in word or "+/-" in word else read_quantity(word)

    def _as_known(self, keys: list[str | None], known: Collection[str]) -> list[str | None]:
        return keys


class Version1Values(Version2Values):
    """Version 1 matched missing values and categories by their text alone, and read 5'11 as 511."""

    quantity = staticmethod(read_simple_quantity)

    def _coded(self, name: str) -> Array:
        codes, texts = distinct_texts(self.table.cells[name])
        return np.array([key(text) in self._listed for text in texts])[codes]

    def _is_code(self, word: str) -> bool:
        return False

    def _without_stray_stops(self, keys: list[str | None], known: Collection[str] | None) -> list[str | None]:
        return keys


def _is_identifier(values: Values, name: str, numbers: Array, train: Array, wanted: Array) -> bool:
    if len(np.unique(numbers)) < len(numbers):
        return False
    return bool(kinds.ID_NAME.fullmatch(name)) or kinds.counts_rows(numbers)


def _infer_kind(values: Values, name: str, train: Array, wanted: Array) -> str:
    kind = kinds.infer_kind(values, name, train, wanted, _is_identifier)
    return kinds.kind_of_words(values, name) if kind == "time" else kind


def _fit_column(values: Values, name: str, kind: str, train: Array, scores: int) -> Column:
    """Dates had no time of day, and only the commonest categories and words were used."""
    column: Column = {"name": name, "kind": kind}
    if kind in MEASURED:
        return fit_measure(values, column, train)
    words = values.categories(name).iloc[train].fillna("")
    if kind == "text":
        return column | {"terms": _commonest_terms(words.tolist())}
    return column | {"levels": sorted(words.value_counts().sort_index().nlargest(MAX_CATEGORIES).index)}


def _commonest_terms(texts: Sequence[str]) -> list[str]:
    counts = Counter(term for text in texts for term in set(words_and_pairs(text)))
    rarer_side = {term: min(count, len(texts) - count) for term, count in counts.items()}
    ranked = sorted((-count, term) for term, count in rarer_side.items() if count >= 3)
    return sorted(term for _, term in ranked[: min(MOST_TERMS, max(50, len(texts) // 2))])


VERSION_2 = Conventions(
    Version2Values, hints=Hints(declared_dates=False), infer_kind=_infer_kind, fit_column=_fit_column
)
VERSION_1 = Conventions(
    Version1Values,
    {"the header again": same_headers},
    header=True,
    hints=Hints(guess_encoding=False, fill_merged=False, declared_dates=False),
)


def stored_encoder(inputs: Mapping[str, Any]) -> TableEncoder:
    """For the `inputs` of a run of any version. Only version 2 wrote `rules`, and only version 1 had no `ranges`."""
    if "rules" in inputs:
        return TableEncoder(inputs, VERSION_2)
    return TableEncoder(inputs) if "ranges" in inputs else TableEncoder(inputs, VERSION_1)


def frame_encoding_state(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a pickled `FrameEncoding` of any version."""
    return {"ranges": {}, "values": Version2Values} | state


def load_table_as_before(**options: Any) -> "DataSplits":
    """What version 2's `load_table` gave, for a run that it or version 1 began."""
    from automodel.data.tables.load import load_table

    splits = load_table(**options, conventions=VERSION_2)
    notes = [note for note in splits.source.notes if not note.startswith(("Not learnt from", "If the target is"))]
    return replace(splits, source=replace(splits.source, inputs=splits.source.inputs | {"rules": 2}, notes=notes))


def load_images_as_before(**options: Any) -> "DataSplits":
    """What version 2's `load_images` gave: deep images were scaled by the range of their type."""
    from automodel.data.images import load_images

    return load_images(**options, own_range=False)
