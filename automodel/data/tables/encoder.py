"""Applying an encoding: from a table's cells to a model's features. Columns of numbers are handled as one block."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from automodel.arrays import Array
from automodel.data.tables import encoding
from automodel.data.tables.dates import DAYS_PER_YEAR, days_of_iso, hours_of_word
from automodel.data.tables.encoding import MAX_CATEGORIES, MEASURED, SIDES, Column, column_numbers, feature_spans
from automodel.data.tables.formats.sheet import cell_text
from automodel.data.tables.scores import Scoring, unpack
from automodel.data.tables.values import LARGEST, Values
from automodel.data.text import key
from automodel.data.tfidf import TfIdf, words_and_pairs
from automodel.errors import InputError

MARGIN = 0.5  # beyond either end of the training range, as a share of it, where predictions become guesses
PLAIN_TYPES = {float, int, type(None), np.float64, np.float32, np.int64, np.int32}
SINGLE = float(np.finfo(np.float32).max)


class Encoder:
    """An encoding, laid out once for speed. Using it changes nothing in it, so threads may share it."""

    def __init__(self, columns: Sequence[Column], ranges: Mapping[str, Sequence[float]]) -> None:
        self.columns, self.ranges, self.spans = columns, ranges, feature_spans(columns)
        self.names = [column["name"] for column in columns]
        self.width = self.spans[-1].stop if columns else 0
        self._measured: Array = np.flatnonzero([column["kind"] in MEASURED for column in columns])
        measured = [column for column in columns if column["kind"] in MEASURED]
        spans = [self.spans[place] for place in self._measured.tolist()]
        self._is_number = np.array([column["kind"] == "number" for column in measured], bool)
        self._centres = np.array([column["centre"] for column in measured])
        # A column that never varied in training has told the model nothing.
        self._scales = np.array([column["scale"] or np.inf for column in measured])
        self._starts = np.array([span.start for span in spans], int)
        self._has_gaps = np.array([column["gaps"] for column in measured], bool)
        ends = [span.stop - len(column.get("limits", ())) for span, column in zip(spans, measured, strict=True)]
        self._gap_places = np.array(ends, int)[self._has_gaps] - 1
        low, high = np.reshape([ranges.get(column["name"], (np.nan, np.nan)) for column in measured], (-1, 2)).T
        self._middles, self._reaches = (low + high) / 2, (0.5 + MARGIN) * (high - low)
        self._worded: dict[int, _Worded] = {
            place: (_Categories if column["kind"] == "category" else _Text)(column)
            for place, column in enumerate(columns)
            if column["kind"] not in MEASURED
        }

    def encode(self, values: Values, warn: bool = True) -> tuple[Array, Array, list[str]]:
        """Each row's features, whether it is far out of range, and a sentence for each column in which any is.

        With `warn`, what training never saw is pointed out.
        """
        table = values.table
        if len(table.cells) * self.width > encoding.MAX_NUMBERS:
            raise InputError(
                f"{table.source} would become {len(table.cells):,} rows of {self.width:,} numbers, over the limit of "
                f"{encoding.MAX_NUMBERS:,}. Use fewer rows, or leave out columns with many categories (data.ignore)."
            )
        names = table.find_all(self.names)
        numbers = self._numbers(values, names)
        for place in self._measured[warn & ~self._has_gaps & np.isnan(numbers).any(axis=0)]:
            table.warn(f"Column {names[place]!r} has missing values, unlike the training rows; they count as its mean.")
        features = self._features(numbers)
        for place, worded in self._worded.items():
            worded.write(features[:, self.spans[place]], worded.read(values, names[place], warn))
        for name, column, span in zip(names, self.columns, self.spans, strict=True):
            for back, side in enumerate(reversed(column.get("limits", ())), 1):
                features[:, span.stop - back] = values.bounds(name) == SIDES[side]
        far = self._far(numbers)
        sentences = [
            self._sentence(values, names[place], self.columns[place], rows)
            for place, rows in zip(self._measured[far.any(axis=0)], far.T[far.any(axis=0)], strict=True)
        ]
        return features, np.asarray(far.any(axis=1)), sentences

    def encode_plain(self, cells: Array, codes: Sequence[float] = ()) -> Array | None:
        """The features of a few rows of objects, in the encoding's order of columns, without the cost of pandas.

        None if a cell needs a closer look or a warning; `encode` then gives it that. `codes` stand for no value.
        """
        measures = cells[:, self._measured]
        if not PLAIN_TYPES.issuperset(map(type, measures[:, self._is_number].flat)):
            return None
        try:
            for place in np.flatnonzero(~self._is_number).tolist():
                read = days_of_iso if self.columns[self._measured[place]]["kind"] == "date" else hours_of_word
                measures[:, place] = [read(text) if text else None for text in map(cell_text, measures[:, place])]
            numbers = measures.astype(np.float64)
            words = {place: worded.read_plain(cells[:, place]) for place, worded in self._worded.items()}
        except (KeyError, ValueError, OverflowError):
            return None
        if (self._far(numbers) | _unusual(numbers, codes) | (np.isnan(numbers) & ~self._has_gaps)).any():
            return None
        features = self._features(numbers)
        for place, worded in self._worded.items():
            worded.write(features[:, self.spans[place]], words[place])
        return features

    def scoring(self, *tables: Values) -> Scoring | None:
        """For the rows of these tables, one after another. None if no column has scores."""
        from scipy import sparse

        sources, spans = {}, {}
        for place, worded in self._worded.items():
            if scores := self.columns[place].get("scores"):
                read = (worded.read(values, values.table.find(self.names[place]), False) for values in tables)
                sources[place] = sparse.vstack(list(map(worded.source, read)), format="csr")
                spans[place] = slice(self.spans[place].stop - scores, self.spans[place].stop)
        return Scoring(self.columns, sources, spans) if sources else None

    def _numbers(self, values: Values, names: Sequence[str]) -> Array:
        frame = values.table.cells
        places = frame.columns.get_indexer([names[place] for place in self._measured])
        clean = self._is_number & np.array([dtype.kind in "iuf" for dtype in frame.dtypes], bool)[places]
        numbers = np.zeros((len(frame), len(places)), order="F")
        numbers[:, clean] = frame.iloc[:, places[clean]].to_numpy(np.float64, na_value=np.nan)
        for place in np.flatnonzero(~clean | _unusual(numbers, values.spelling.codes).any(axis=0)):
            column = self._measured[place]
            numbers[:, place] = column_numbers(values, names[column], self.columns[column])
        return numbers

    def _features(self, numbers: Array) -> Array:
        features, gaps = np.zeros((len(numbers), self.width), np.float32), np.isnan(numbers)
        features[:, self._starts] = np.where(gaps, 0, (numbers - self._centres) / self._scales).clip(-SINGLE, SINGLE)
        features[:, self._gap_places] = gaps[:, self._has_gaps]
        for place in np.flatnonzero(~self._is_number):
            waves, start = _waves(numbers[:, place], self.columns[self._measured[place]]), self._starts[place] + 1
            features[:, start : start + len(waves)] = np.where(gaps[:, place], 0, waves).T
        return features

    def _far(self, numbers: Array) -> Array:
        return np.abs(numbers - self._middles) > self._reaches

    def _sentence(self, values: Values, name: str, column: Column, far: Array) -> str:
        table, is_date = values.table, column["kind"] == "date"
        low, high = (np.datetime64(int(end), "D") if is_date else f"{end:,.8g}" for end in self.ranges[column["name"]])
        return (
            f"Column {name!r} of {table.source} is far outside its training range, {low} to {high}, in "
            f"row{'s' * int(far.sum() > 1)} {table.rows(far, 5)} ({table.cell(name, far):.30})."
        )


def range_warning(sentences: Sequence[str]) -> str:
    """One warning from the sentences of `Encoder.encode`, still without its last full stop."""
    more = f" So are {len(sentences) - 5} more columns." * (len(sentences) > 5)
    return f"{' '.join(sentences[:5])}{more} Check for a slip or another unit. Those predictions are guesses"


def _unusual(numbers: Array, codes: Sequence[float]) -> Array:
    return (np.abs(numbers) >= LARGEST) | (len(codes) > 0 and np.isin(numbers, codes))


def _waves(numbers: Array, column: Column) -> list[Array]:
    """The place of days in the year, the week and the day, or of hours in the day."""
    periods = [24] if column["kind"] == "time" else [DAYS_PER_YEAR, 7, *[1] * ("zone" in column)]
    waves = [wave(2 * np.pi * numbers / period) for period in periods for wave in (np.sin, np.cos)]
    return [*waves, (numbers % 1 - 0.5) * 12**0.5] if "zone" in column else waves


def _stored_slopes(column: Column) -> Array | None:
    return unpack(column["slopes"]).reshape(-1, column["scores"]) if "slopes" in column else None


class _Worded(Protocol):
    """A column of words. Either way of reading gives what `write` makes features of, and `source` a sparse matrix."""

    def read(self, values: Values, name: str, warn: bool) -> Any: ...
    def read_plain(self, cells: Array) -> Any: ...
    def write(self, features: Array, read: Any, /) -> None: ...
    def source(self, read: Any, /) -> Any: ...


class _Categories:
    """An indicator for each of the column's `levels`, and scores for the `rare` ones. It reads places among the two."""

    def __init__(self, column: Column) -> None:
        self.common, self.slopes = len(column["levels"]), _stored_slopes(column)
        self.places = {word: place for place, word in enumerate([*column["levels"], *column.get("rare", ())])}

    def read(self, values: Values, name: str, warn: bool) -> Array:
        codes, words = pd.factorize(values.categories(name, self.places).fillna(""))
        unseen = [repr(word or "missing") for word in words if word not in self.places]
        if warn and unseen and self.common < MAX_CATEGORIES:
            values.table.warn(
                f"Column {name!r} has categories unseen in training, which count as none of the known: "
                f"{', '.join(unseen[:5])}."
            )
        return np.array([self.places.get(word, -1) for word in words])[codes]

    def read_plain(self, cells: Array) -> Array:
        return np.array([self.places[key(cell_text(cell))] for cell in cells])

    def write(self, features: Array, places: Array) -> None:
        features[:, : self.common] = places[:, None] == np.arange(self.common)
        if self.slopes is not None:
            features[places >= self.common, self.common :] = self.slopes[places[places >= self.common] - self.common]

    def source(self, places: Array) -> Any:
        from scipy import sparse

        rows, shape = np.flatnonzero(places >= self.common), (len(places), len(self.places) - self.common)
        return sparse.csr_matrix((np.ones(len(rows), np.float32), (rows, places[rows] - self.common)), shape)


class _Text:
    """An indicator for each of the column's `terms`, and scores from its `vocabulary`."""

    def __init__(self, column: Column) -> None:
        self.terms = {term: place for place, term in enumerate(column.get("terms", ()))}
        self.tfidf = TfIdf(column.get("vocabulary", ()), unpack(column.get("rarity", "")))
        self.slopes = _stored_slopes(column)

    def read(self, values: Values, name: str, warn: bool) -> list[str]:
        return values.categories(name).fillna("").tolist() if self.terms else values.table.texts(name).tolist()

    def read_plain(self, cells: Array) -> list[str]:
        if self.terms:
            raise ValueError("Indicators count a word for a missing value as no word.")
        return list(map(cell_text, cells))

    def write(self, features: Array, texts: Sequence[str]) -> None:
        for row, text in zip(features, texts, strict=True):
            if self.terms:
                row[[self.terms[term] for term in words_and_pairs(text) if term in self.terms]] = 1
            if self.slopes is not None:
                places, sizes = self.tfidf.row(text)
                row[len(self.terms) :] = sizes @ self.slopes[places]

    def source(self, texts: Sequence[str]) -> Any:
        return self.tfidf.transform(texts)
