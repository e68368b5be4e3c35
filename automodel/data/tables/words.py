"""Free text, as the presence of its commonest words and pairs of words."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from automodel.arrays import Array

MOST_TERMS = 500
# Chinese, Japanese and Thai put no spaces between words, so each of their characters stands for one.
UNSPACED = "\u0e00-\u0e7f\u3040-\u30ff\u3400-\u9fff"
WORD = re.compile(rf"[{UNSPACED}]|(?:[^\W{UNSPACED}]|[\u0900-\u0dff])+")


def word_count(text: str) -> float:
    """About how many words a text has. A code such as AB-12-X is one."""
    return max(len(text.split()), len(re.findall(f"[{UNSPACED}]", text)) / 2.5)


def terms(text: str) -> set[str]:
    """Its words, and each pair of neighbours."""
    words = WORD.findall(text)
    return {*words, *map(" ".join, pairwise(words))}


def commonest_terms(texts: Sequence[str]) -> list[str]:
    """Those that tell most rows apart: fewer for a short table, and none that is in under three rows."""
    counts = Counter(term for text in texts for term in terms(text))
    rarer_side = {term: min(count, len(texts) - count) for term, count in counts.items()}
    ranked = sorted((-count, term) for term, count in rarer_side.items() if count >= 3)
    return sorted(term for _, term in ranked[: min(MOST_TERMS, max(50, len(texts) // 2))])


def term_presence(texts: Iterable[str], rows: int, known: Sequence[str]) -> Array:
    """A row for each text, with 1 for each of the `known` terms that it has."""
    places, presence = {term: place for place, term in enumerate(known)}, np.zeros((rows, len(known)), np.float32)
    for row, text in enumerate(texts):
        presence[row, [places[term] for term in terms(text) if term in places]] = 1
    return presence
