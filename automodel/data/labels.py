"""What there is to say about the classes of any data set, be it a table or images."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from automodel.arrays import Array
from automodel.data.text import listed
from automodel.errors import InputError

MAX_CLASSES = 1000
FEWEST_IN_CLASS = 10


def small_classes(labels: Array, names: Sequence[str]) -> Iterator[str]:
    """A warning about the classes that have too few training rows to learn from, if there are any."""
    counts = np.bincount(labels, minlength=len(names)) if names else np.zeros(0)
    if small := [
        f"{names[place]!r} ({counts[place]})" for place in counts.argsort() if counts[place] < FEWEST_IN_CLASS
    ]:
        yield (
            f"Classes too small to learn, with fewer than {FEWEST_IN_CLASS} training rows: {listed(small, 8)}. "
            "Check their spelling, merge them, or add rows."
        )


def unknown_labels(labels: Sequence[str], rows: int, source: str) -> str:
    """A warning about these labels of the `rows` test rows, which no training row has. All being so is refused."""
    found = listed([f"{label!r} ({count})" for label, count in Counter(labels).most_common()], 8)
    if len(labels) == rows:
        raise InputError(f"No label of {source} is among the training labels: it has {found}. Spell them alike.")
    return (
        f"{len(labels)} of the {rows} test rows in {source} have a label that training lacks: {found}. "
        "The model cannot predict it, so they count as errors."
    )
