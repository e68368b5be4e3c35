"""Texts as TF-IDF: how often each word, pair of words and run of letters occurs, weighed by how rare it is."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, Self

import numpy as np

from automodel.arrays import Array
from automodel.data.text import key

MOST_TERMS = 30_000  # of words and pairs, and as many again of letters
# Chinese, Japanese and Thai put no spaces between words, so each of their characters stands for one.
UNSPACED = "\u0e00-\u0e7f\u3040-\u30ff\u3400-\u9fff"
WORD = re.compile(rf"[{UNSPACED}]|(?:[^\W{UNSPACED}]|[\u0900-\u0dff])+")
LETTERS = "~"  # starts a run of letters, which no word does


def words_and_pairs(text: str) -> list[str]:
    """Its words, and each pair of neighbours."""
    words = WORD.findall(text)
    return [*words, *map(" ".join, pairwise(words))]


def letter_runs(text: str) -> Iterator[str]:
    """Every three and four letters of each word, its ends included. They need no knowledge of the language."""
    for word in text.split():
        padded = f" {word} "
        yield from (LETTERS + padded[start : start + size] for size in (3, 4) for start in range(len(word) + 3 - size))


class TfIdf:
    """A vocabulary, and each term's weight. Using one changes nothing in it, and needs no scikit-learn."""

    def __init__(self, terms: Sequence[str], rarity: Array) -> None:
        self.terms, self.rarity = list(terms), np.asarray(rarity, np.float32)
        self._places = {term: place for place, term in enumerate(self.terms)}

    @classmethod
    def fit(cls, texts: Sequence[str]) -> Self:
        """Keeps the commonest terms among those that two texts or more have. There may be none."""
        from sklearn.feature_extraction.text import TfidfVectorizer

        terms, rarity, texts = [], [], list(map(key, texts))
        for analyzer in (words_and_pairs, letter_runs):
            try:
                fitted = TfidfVectorizer(analyzer=analyzer, min_df=2).fit(texts)
            except ValueError:  # No term occurs twice.
                continue
            # Its own `max_features` breaks ties differently from one processor to the next.
            kept = np.sort(np.argsort(fitted.idf_, kind="stable")[:MOST_TERMS])
            terms += fitted.get_feature_names_out()[kept].tolist()
            rarity += fitted.idf_[kept].tolist()
        return cls(terms, np.array(rarity))

    def row(self, text: str) -> tuple[Array, Array]:
        """The places of a text's known terms, and their values. Words and letters count alike, for a length of 1."""
        places, values, text = [], [], key(text)
        for analyzer in (words_and_pairs, letter_runs):
            known = [place for place in map(self._places.get, analyzer(text)) if place is not None]
            found, counts = np.unique(np.array(known, np.int32), return_counts=True)
            weighed = (1 + np.log(counts)) * self.rarity[found]
            places.append(found)
            values.append(weighed / np.sqrt(2 * np.square(weighed).sum()))
        return np.concatenate(places), np.concatenate(values, dtype=np.float32)

    def transform(self, texts: Sequence[str]) -> Any:
        """A SciPy CSR matrix in single precision, with a row for each text and a column for each term."""
        from scipy import sparse

        places, values = zip(self.row(""), *map(self.row, texts), strict=True)
        parts = np.concatenate(values), np.concatenate(places), np.cumsum(list(map(len, places)))
        return sparse.csr_matrix(parts, shape=(len(texts), len(self.terms)))

    def to_arrays(self) -> dict[str, Array]:
        """As arrays of numbers, which load without running code."""
        spelt = "\n".join(self.terms).encode(errors="surrogatepass")
        return {"terms": np.frombuffer(spelt, np.uint8).copy(), "rarity": self.rarity}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self:
        """The reverse of `to_arrays`."""
        return cls(np.asarray(arrays["terms"]).tobytes().decode(errors="surrogatepass").splitlines(), arrays["rarity"])
