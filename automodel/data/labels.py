"""What there is to say about the classes of any data set, be it a table or images."""

from collections import Counter
from collections.abc import Sequence

from automodel.data.text import listed
from automodel.errors import InputError

MAX_CLASSES = 1000


def unknown_labels(labels: Sequence[str], rows: int, source: str) -> str:
    """A warning about these labels of the `rows` test rows, which no training row has. All being so is refused."""
    found = listed([f"{label!r} ({count})" for label, count in Counter(labels).most_common()], 8)
    if len(labels) == rows:
        raise InputError(f"No label of {source} is among the training labels: it has {found}. Spell them alike.")
    return (
        f"{len(labels)} of the {rows} test rows in {source} have a label that training lacks: {found}. "
        "The model cannot predict it, so they count as errors."
    )
