"""What is to be predicted: a class, a number, several labels or several numbers. A reader asks only these which."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from automodel.arrays import Array
from automodel.data.labels import MAX_CLASSES
from automodel.data.tables.kinds import MOSTLY, are_codes, are_years, holds_numbers
from automodel.data.tables.values import Values
from automodel.data.text import bracketed, listed, natural_order
from automodel.errors import InputError, check_choice
from automodel.seeds import derive_seed

FEWEST_IN_CLASS = 10
MAX_NUMBERED_CLASSES = 20
NUMBERS_AMONG_WORDS = 0.6  # the least share, for a target that is then no classes
MOST_SLIPS = 2  # distinct numbers other than 0 and 1, in what is still taken for a label
LABEL_WORDS = {
    word: float(is_on)
    for pairs in (
        "0/1 false/true f/t no/yes n/y off/on absent/present falsch/wahr nein/ja faux/vrai non/oui falso/verdadero",
        "falso/verdadeiro no/sí no/si não/sim onwaar/waar nee/ja ложь/истина нет/да 否/是 いいえ/はい ☐/☑ ✗/✓",
    )
    for pair in pairs.split()
    for is_on, word in enumerate(pair.split("/"))
}


class Single(NamedTuple):
    """One column of the targets: places among its `classes`, or numbers if it has none."""

    name: str
    values: Array
    classes: Sequence[str] = ()


@dataclass(frozen=True)
class Target(ABC):
    """The `columns` to predict. `names` are those of the model's outputs, of which one number needs none."""

    task: ClassVar[str]
    wording: ClassVar[str]  # of what the columns are read as, given the number of outputs
    columns: Sequence[str]
    names: Sequence[str] = ()
    keys: Sequence[str] | None = None  # of classes
    units: Sequence[str] = ()  # of numbers

    @property
    def title(self) -> str:
        """The columns, for a message."""
        return ", ".join(self.columns)

    @property
    def description(self) -> str:
        """What the columns are read as."""
        return self.wording.format(len(self.names))

    @abstractmethod
    def labelled(self, values: Values) -> Values:
        """Without the rows that have no target, which are listed."""

    @abstractmethod
    def learn(self, values: Values) -> Self:
        """With the classes or units that these rows have."""

    @abstractmethod
    def read(self, values: Values) -> Array:
        """The targets of labelled rows, in the training file or another."""

    @abstractmethod
    def each(self, targets: Array) -> list[Single]:
        """The targets column by column, for the checks."""

    def known(self, targets: Array) -> Array:
        """The rows whose target a model could predict."""
        return np.ones(len(targets), bool)

    def strata(self, targets: Array) -> Array | None:
        """The kinds of row that a split should share out alike."""
        return None

    def scarce(self, targets: Array) -> Iterator[str]:
        """Warnings about what these training rows show too seldom to learn."""
        yield from ()

    def hints(self, values: Values) -> Iterator[str]:
        """What else the target may be, for when its kind was guessed."""
        yield from ()

    @staticmethod
    def with_noise(targets: Array, outputs: int, share: float, seed: int) -> Array:
        """A copy in which `share` of the labels are wrong."""
        raise InputError("data.label_noise swaps classes, and this target is a number. Leave it at 0.")

    def _found(self, values: Values) -> list[str]:
        return values.table.find_all(self.columns, "data.target")

    def _warn_of_absent(self, values: Values, absent: Array, advice: str = "") -> None:
        table, names = values.table, listed(list(map(repr, self._found(values))))
        if absent.all():
            raise InputError(f"Column {names} of {table.source} is empty. Choose another data.target.")
        if absent.any():
            table.warn(
                f"{absent.sum()} rows of {table.source} have no {names} and are left out: {table.rows(absent)}.{advice}"
            )


class Classes(Target):
    """One class for each row, as its place among `names`, or −1 for a class that training lacks."""

    task, wording = "classification", "{} classes"

    def labelled(self, values: Values) -> Values:
        (name,) = self._found(values)
        cells, absent = values.cells(name), values.gaps(name)
        if not (absent | cells.is_number).all():
            absent = values.categories(name, self.keys).isna().to_numpy()
        has_na = bool((absent & cells.among({"na"})).any())
        self._warn_of_absent(values, absent, " If NA is a class, pass data.not_missing=[NA]." * has_na)
        return values.select(~absent)

    def learn(self, values: Values) -> Self:
        labels = values.categories(self.title)
        keys = sorted(set(labels.dropna()), key=natural_order)
        if len(keys) < 2 or len(keys) > min(MAX_CLASSES, max(10, len(labels) / 2)):
            raise InputError(
                f"Column {self.title!r} has {len(keys)} classes in {len(labels)} rows. There must be from 2 to "
                f"{MAX_CLASSES}, and at most one for two rows. Check data.target, or pass data.task=regression."
            )
        spellings = values.spellings(self.title)
        return replace(self, names=[spellings[word] for word in keys], keys=keys)

    def read(self, values: Values) -> Array:
        return pd.Index(self.keys, dtype=object).get_indexer(values.categories(self._found(values)[0], self.keys))

    def each(self, targets: Array) -> list[Single]:
        return [Single(self.title, targets, self.names)]

    def known(self, targets: Array) -> Array:
        return targets >= 0

    def strata(self, targets: Array) -> Array:
        return targets

    def scarce(self, targets: Array) -> Iterator[str]:
        if small := _few(self.names, np.bincount(targets, minlength=len(self.names))):
            yield (
                f"Classes too small to learn, with fewer than {FEWEST_IN_CLASS} training rows: {small}. "
                "Check their spelling, merge them, or add rows."
            )

    def hints(self, values: Values) -> Iterator[str]:
        is_declared = self.title in values.table.kinds or are_codes(values, self.title)
        if len(self.names) > 2 and not is_declared and holds_numbers(values, self.title):
            yield "If the target is a count or a rating, data.task=regression may be what you want."

    @staticmethod
    def with_noise(targets: Array, outputs: int, share: float, seed: int) -> Array:
        """Each of the other classes is equally likely."""
        noisy, count = targets.copy(), round(share * len(targets))
        rows = np.random.default_rng(derive_seed(seed, "noisy rows")).permutation(len(targets))[:count]
        shift = np.random.default_rng(derive_seed(seed, "noisy labels")).integers(1, outputs, count)
        noisy[rows] = (targets[rows] + shift) % outputs
        return noisy


class Number(Target):
    """One number for each row."""

    task, wording = "regression", "a number"

    def labelled(self, values: Values) -> Values:
        """Nor those with a word in place of the number."""
        table, (name,) = values.table, self._found(values)
        gaps = values.gaps(name)
        words = ~gaps & ~values.cells(name).is_number
        if words.any() and not holds_numbers(values, name, NUMBERS_AMONG_WORDS):
            raise InputError(
                f"Column {name!r} of {table.source} holds words such as {table.cell(name, words)!r:.60}, not numbers. "
                "Check data.target and data.task."
            )
        self._warn_of_absent(values, gaps)
        if words.any():
            found = listed([f"{text!r:.30}" for text in table.texts(name)[words].unique()], 5)
            table.warn(
                f"{words.sum()} rows of {table.source} have a word ({found}) in place of a number as their {name!r}, "
                f"and are left out: {table.rows(words)}."
            )
        return values.select(~gaps & ~words)

    def learn(self, values: Values) -> Self:
        return replace(self, units=[values.unit(self.title)])

    def read(self, values: Values) -> Array:
        return _numbers(values, self._found(values)[0], self.units[0])

    def each(self, targets: Array) -> list[Single]:
        return [Single(self.title, targets)]


class _Several(Target):
    def labelled(self, values: Values) -> Values:
        """A row that has only some of its targets is refused."""
        gaps = np.column_stack([values.gaps(name) for name in self._found(values)])
        absent = np.asarray(gaps.all(axis=1))
        self._warn_of_absent(values, absent)
        if (partial := gaps.any(axis=1) & ~absent).any():
            table, row = values.table, int(partial.argmax())
            raise InputError(
                f"Row {table.cells.index[row]} of {table.source} has no value in column "
                f"{self.columns[gaps[row].argmax()]!r}, one of the targets. Fill each gap, with 0 for a label that "
                f"does not apply, or remove the rows that have one: {table.rows(partial)}."
            )
        return values.select(~absent)


class Labels(_Several):
    """For each row, a 0 or a 1 for each column."""

    task, wording = "multilabel", "{} labels"

    def learn(self, values: Values) -> Self:
        return replace(self, names=self.columns)

    def read(self, values: Values) -> Array:
        labels = {name: _as_labels(values, name) for name in self._found(values)}
        remedy = (
            "Write 0 or 1, no or yes, or false or true. Several targets must be all labels, with a column for each "
            "label, or all numbers (data.task=regression)."
        )
        for name, column in labels.items():
            values.refuse(name, np.isnan(column), "a label", remedy)
        return np.column_stack(list(labels.values())).astype(np.float32)

    def each(self, targets: Array) -> list[Single]:
        return [Single(name, on.astype(int), ("0", "1")) for name, on in zip(self.names, targets.T, strict=True)]

    def scarce(self, targets: Array) -> Iterator[str]:
        counts = np.count_nonzero(targets, axis=0)
        for how, rows in {"never or seldom occur": counts, "are never or seldom absent": len(targets) - counts}.items():
            if few := _few(self.names, rows):
                yield (
                    f"Labels that {how}, in fewer than {FEWEST_IN_CLASS} training rows: {few}. The model can learn "
                    "little about them. Add rows, or leave those labels out."
                )

    @staticmethod
    def with_noise(targets: Array, outputs: int, share: float, seed: int) -> Array:
        """Each label is turned over in rows of its own."""
        rng = np.random.default_rng(derive_seed(seed, "noisy rows"))
        places = rng.random(targets.shape).argsort(axis=0)
        return np.where(places < round(share * len(targets)), 1 - targets, targets)


class Numbers(_Several):
    """For each row, a number for each column, in that column's unit."""

    task, wording = "multioutput", "{} numbers"

    def learn(self, values: Values) -> Self:
        return replace(self, names=self.columns, units=list(map(values.unit, self.columns)))

    def read(self, values: Values) -> Array:
        names = self._found(values)
        remedy = "Correct it, or remove the row. Several targets must be all numbers or all labels."
        for name in names:
            values.refuse(name, ~values.cells(name).is_number, "a number", remedy)
        return np.column_stack([_numbers(values, name, unit) for name, unit in zip(names, self.units, strict=True)])

    def each(self, targets: Array) -> list[Single]:
        return [Single(name, numbers) for name, numbers in zip(self.names, targets.T, strict=True)]


TARGETS: dict[str, type[Target]] = {kind.task: kind for kind in (Classes, Number, Labels, Numbers)}


def choose_target(values: Values, names: Sequence[str], task: str | None) -> Target:
    """The kind of target that the user's `task` means for so many columns, or else the one that they look like."""
    if task is not None:
        check_choice("data.task", task, ("classification", "regression", "multilabel"))
    columns = bracketed(names, values.table.cells) or values.table.find_all(names, "data.target")
    if twice := [name for name in columns if columns.count(name) > 1]:
        raise InputError(f"data.target names column {twice[0]!r} twice. Name each once.")
    if len(columns) > 1:
        are_numbers = task == "regression" if task else any(_is_no_label(values, name) for name in columns)
        return Numbers(columns) if are_numbers else Labels(columns)
    if task == "multilabel":  # One label is two classes, provided that it is a label.
        Labels(columns).read(values.select(~values.gaps(columns[0])))
    is_number = task == "regression" if task else not _looks_like_classes(values, columns[0])
    return Number(columns) if is_number else Classes(columns)


def _looks_like_classes(values: Values, name: str) -> bool:
    """Words, codes and a few whole numbers do."""
    if name in values.table.kinds or not holds_numbers(values, name, NUMBERS_AMONG_WORDS):
        return True
    distinct = np.unique(values.known_numbers(name))
    if len(distinct) == 2:
        return True
    if not len(distinct) or (distinct % 1 != 0).any():
        return False
    most = MAX_CLASSES if are_codes(values, name) else 0 if are_years(distinct) else MAX_NUMBERED_CLASSES
    return len(distinct) <= min(most, len(values.table.cells) / 4)


def _is_no_label(values: Values, name: str) -> bool:
    """Whether it has more numbers other than 0 and 1 than slips would explain."""
    numbers = values.known_numbers(name)
    others = numbers[~np.isin(numbers, (0, 1))]
    return len(np.unique(others)) > MOST_SLIPS or len(others) > (1 - MOSTLY) * len(values.table.cells)


def _as_labels(values: Values, name: str) -> Array:
    """0 or 1, and NaN for what is neither."""
    cells, numbers = values.cells(name), values.rough_numbers(name)
    words = cells.by_row([LABEL_WORDS.get(word.rstrip("."), np.nan) for word in cells.words], np.nan)
    return np.where(np.isin(numbers, (0, 1)), numbers, words)


def _numbers(values: Values, name: str, unit: str) -> Array:
    table = values.table
    if (limited := values.bounds(name) != 0).any():
        table.warn(
            f"The target {name!r} has limits such as {table.cell(name, limited)!r} in place of "
            f"values. Each is read as the limit itself: rows {table.rows(limited, 5)}."
        )
    return values.numbers(name, unit)


def _few(names: Sequence[str], counts: Array) -> str:
    """The names that have too few rows, with their counts."""
    return listed([f"{names[at]!r} ({counts[at]})" for at in counts.argsort() if counts[at] < FEWEST_IN_CLASS], 8)
