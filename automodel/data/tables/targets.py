"""The column to predict, as numbers or classes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from automodel.arrays import Array
from automodel.data.labels import MAX_CLASSES
from automodel.data.tables.kinds import are_codes, are_years, holds_numbers
from automodel.data.tables.values import Values
from automodel.data.text import listed, natural_order
from automodel.errors import InputError, check_choice

MAX_NUMBERED_CLASSES = 20
NUMBERS_AMONG_WORDS = 0.6  # the least share, for a target that is then no classes


def choose_task(values: Values, target: str, task: str | None) -> str:
    """Classification for words, codes and a few whole numbers, unless the user has said which."""
    if task is not None:
        check_choice("data.task", task, ("classification", "regression"))
        return task
    if target in values.table.kinds or not holds_numbers(values, target, NUMBERS_AMONG_WORDS):
        return "classification"
    numbers = values.rough_numbers(target)
    distinct = np.unique(numbers[~np.isnan(numbers)])
    if len(distinct) == 2:
        return "classification"
    if not len(distinct) or (distinct % 1 != 0).any():
        return "regression"
    most = MAX_CLASSES if are_codes(values, target) else 0 if are_years(distinct) else MAX_NUMBERED_CLASSES
    return "classification" if len(distinct) <= min(most, len(numbers) / 4) else "regression"


def may_be_a_count(values: Values, target: str, classes: int) -> bool:
    """Whether a target that was taken for classes is whole numbers that nothing marks as codes."""
    return (
        classes > 2
        and target not in values.table.kinds
        and holds_numbers(values, target)
        and not are_codes(values, target)
    )


def labelled_rows(values: Values, target: str, task: str, known: Sequence[str] | None = None) -> Values:
    """Without the rows that have no target, or a word where a number should be. Those are listed."""
    table, cells, gaps = values.table, values.cells(target), values.gaps(target)
    if task == "regression":
        words = ~gaps & ~cells.is_number
        if words.sum() > 0 and not holds_numbers(values, target, NUMBERS_AMONG_WORDS):
            raise InputError(
                f"Column {target!r} of {table.source} holds words such as "
                f"{table.cell(target, int(words.argmax()))!r:.60}, not numbers. Check data.target and data.task."
            )
        absent = gaps
    else:
        words = np.zeros(len(gaps), bool)
        absent = gaps if (gaps | cells.is_number).all() else values.categories(target, known).isna().to_numpy()
    if absent.all():
        raise InputError(f"Column {target!r} of {table.source} is empty. Choose another data.target.")
    if absent.any():
        has_na = task != "regression" and (absent & cells.among({"na"})).any()
        table.warn(
            f"{absent.sum()} rows of {table.source} have no {target!r} and are left out: {table.rows(absent)}."
            + " If NA is a class, pass data.not_missing=[NA]." * bool(has_na)
        )
    if words.any():
        found = listed([f"{text!r:.30}" for text in table.texts(target)[words].unique()], 5)
        table.warn(
            f"{words.sum()} rows of {table.source} have a word ({found}) in place of a number as their {target!r}, "
            f"and are left out: {table.rows(words)}."
        )
    if task == "regression" and (limited := values.bounds(target) != 0).any():
        table.warn(
            f"The target {target!r} has limits such as {table.cell(target, int(limited.argmax()))!r} in place of "
            f"values. Each is read as the limit itself: rows {table.rows(limited, 5)}."
        )
    return values.select(~absent & ~words)


def find_classes(values: Values, target: str) -> dict[str, str]:
    """Each class's key and its name, in the order of their numbers."""
    labels = values.categories(target)
    order = sorted(set(labels.dropna()), key=natural_order)
    if len(order) < 2 or len(order) > min(MAX_CLASSES, max(10, len(labels) / 2)):
        raise InputError(
            f"Column {target!r} has {len(order)} classes in {len(labels)} rows. There must be from 2 to "
            f"{MAX_CLASSES}, and at most one for two rows. Check data.target, or pass data.task=regression."
        )
    names = values.spellings(target)
    return {word: names[word] for word in order}


def class_numbers(values: Values, target: str, keys: Sequence[str]) -> Array:
    """Each row's place among the classes' `keys`, or −1 for a label that is none of them."""
    return pd.Index(keys, dtype=object).get_indexer(values.categories(target, keys))
