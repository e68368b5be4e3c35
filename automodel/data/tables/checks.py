"""What a careful colleague would say about a table before training on it. Nothing here changes the data."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress, islice

import numpy as np
import pandas as pd

from automodel.arrays import Array
from automodel.data.tables.encoding import MEASURED, Column, column_numbers
from automodel.data.tables.kinds import MANY, are_years
from automodel.data.tables.values import Values
from automodel.data.targets import Single, Target
from automodel.data.text import key, listed

FEWEST_ROWS, MOST_ROWS = 30, 5000  # in which to look for a leak
LEAK = 0.02  # the share of the target's variation that a column may leave unexplained
EXACT_SHARE = 0.75  # of the rows, in which a sum must hold
WILD = 50  # times the spread of the middle nine tenths


@dataclass(frozen=True)
class Rows:
    """A table's rows with one number for each cell: its value, or for words a hash."""

    values: Values
    columns: Sequence[Column]
    cells: Array
    targets: Array

    @classmethod
    def read(cls, values: Values, columns: Sequence[Column], targets: Array) -> "Rows":
        """The columns that the model uses."""
        cells = np.empty((len(targets), len(columns)), order="F")
        for place, column in enumerate(columns):
            name = values.table.find(column["name"])
            if column["kind"] in MEASURED:
                cells[:, place] = column_numbers(values, name, column)
            else:
                words = values.categories(name).fillna("").map(ascii).to_numpy(object)
                cells[:, place] = pd.util.hash_array(words) >> 12
        return cls(values, columns, cells, targets)

    def __iter__(self) -> Iterator[tuple[Column, Array]]:
        return zip(self.columns, self.cells.T, strict=True)

    def ranges(self, train: Array) -> dict[str, list[float]]:
        """The least and greatest training value of each column of numbers, dates or times that varies."""
        varied = ((column["name"], cells[train]) for column, cells in self if column.get("scale"))
        return {name: [float(np.nanmin(cells)), float(np.nanmax(cells))] for name, cells in varied}

    def fingerprints(self, rng: np.random.Generator | None = None) -> Array:
        """Equal for equal rows. With `rng`, for rows made by shuffling each column by itself."""
        prints = np.zeros(len(self.targets), np.uint64)
        for cells in (*self.cells.T, *self.targets.reshape(len(prints), -1).T.astype(float)):
            prints = pd.util.hash_array(prints) ^ pd.util.hash_array(cells if rng is None else rng.permutation(cells))
        return prints

    def repeats(self) -> Array | None:
        """Groups of rows with the same inputs, unless a column of categories would have each of its own in one."""
        from automodel.imputation.repeats import group_repeats

        distinct = len(pd.DataFrame(self.cells).drop_duplicates())
        for column, cells in self:
            if "rare" in column and len(np.unique(cells)) == distinct:
                return None
        return group_repeats(self.cells)


def doubts(rows: Rows, test: Rows | None, target: Target, train: Array, is_ordered: bool) -> Iterator[str]:
    """All the checks. `test` are the rows of a second file, and `train` those of the first that are learnt from.

    `is_ordered` says that the user has named the rows' order in time.
    """
    singles = target.each(rows.targets)
    numbers = [single for single in singles if not single.classes]
    yield from leaks(rows, singles)
    yield from duplicates(rows, test)
    yield from target.scarce(rows.targets[train])
    if test is None and not is_ordered:
        yield from time_order(rows, numbers)
    yield from wild_values(rows, numbers)


def leaks(rows: Rows, singles: Sequence[Single]) -> Iterator[str]:
    """Columns that predict a target almost perfectly, alone or as a sum or product.

    With the rows sorted by such a column, neighbours have nearly the same target, whatever the shape of the relation.
    That is the idea of Chatterjee's correlation.
    """
    sample = np.random.default_rng(0).permutation(len(rows.targets))[:MOST_ROWS]
    if len(sample) < FEWEST_ROWS:
        return
    cells, table = rows.cells[sample], rows.values.table
    neighbours = [_neighbours(whole[sample], column["kind"] in MEASURED) for column, whole in rows]
    texts = {
        place: table.texts(column["name"]).iloc[sample].map(key).tolist()
        for place, column in enumerate(rows.columns)
        if column["kind"] == "text"
    }
    for target, values, classes in singles:
        if np.ptp(targets := values[sample]) == 0:
            continue
        outcome = targets if classes else pd.Series(targets).rank().to_numpy()
        leaking = np.array([any(_are_alike(outcome, bool(classes), *way) for way in ways) for ways in neighbours])
        for place, written in texts.items():
            leaking[place] |= _spells_out(written, targets, classes)
        how = "each alone predict"
        if not leaking.any() and not classes:
            leaking, how = _summands(rows, cells, targets), "together predict"
            # A product is a sum of logarithms.
            if not leaking.any() and (positive := targets > 0).mean() > EXACT_SHARE:
                leaking = _summands(rows, np.log(np.where(cells > 0, cells, 1))[positive], np.log(targets[positive]))
        if names := [repr(column["name"]) for column in compress(rows.columns, leaking)]:
            yield (
                f"Possible leak: {listed(names, 6)} {how if len(names) > 1 else 'alone predicts'} {target!r} almost "
                "perfectly. If that would not be known when you need a prediction, the test score is too good to be "
                f"true: leave it out{' with data.ignore' * table.is_file}."
            )


def _neighbours(cells: Array, is_ordered: bool) -> list[tuple[Array, Array | None]]:
    """The rows sorted by a column, and for words which of them equal the next, since only those are neighbours."""
    order = cells.argsort(kind="stable")
    if not is_ordered:
        return [(order, np.diff(cells[order]) == 0)]
    # The gaps, which come last, would hide a copy of the target. But gaps may also be what gives the target away.
    known = int(np.count_nonzero(~np.isnan(cells)))
    return [(order[:end], None) for end in {known, len(order)} if end >= FEWEST_ROWS]


def _are_alike(targets: Array, has_classes: bool, order: Array, equal: Array | None) -> bool:
    """Whether neighbours differ far less than any two rows do."""
    targets = targets[order]
    steps = np.diff(targets) if equal is None else np.diff(targets)[equal]
    if len(steps) < len(order) / 2:
        return False
    if not has_classes:
        return bool(np.mean(steps**2) < LEAK * 2 * targets.var())
    shares = np.bincount(targets) / len(targets)
    by_chance, unavoidable = len(steps) * (1 - shares @ shares), (equal is None) * (np.count_nonzero(shares) - 1)
    return bool(np.count_nonzero(steps) - unavoidable <= LEAK * by_chance and by_chance - unavoidable > 12)


def _spells_out(texts: Sequence[str], targets: Array, classes: Sequence[str]) -> bool:
    """Whether most texts hold their row's class or number, and few hold another row's."""

    def holds(text: str, target: float) -> bool:
        if classes:
            return bool(re.search(rf"(?<![a-z0-9]){re.escape(key(classes[int(target)]))}(?![a-z0-9])", text))
        return abs(target) in map(float, re.findall(r"[0-9]+(?:\.[0-9]+)?", re.sub(r",(?=[0-9]{3})", "", text)))

    others = np.roll(targets, 1)
    by_chance = np.array(list(map(holds, texts, others)))[others != targets]
    return bool(np.mean(list(map(holds, texts, targets))) > EXACT_SHARE > 2 * by_chance.mean())


def _summands(rows: Rows, cells: Array, targets: Array) -> Array:
    """The columns of which the target is exactly a sum in most rows: up to three with weights, or more without."""
    cells, targets = np.nan_to_num(cells[:1000]), targets[:1000]  # A part that is left blank is often 0.
    usable = np.array([column["kind"] == "number" for column in rows.columns]) & (np.ptp(cells, axis=0) > 0)
    found = np.zeros(len(usable), bool)
    if not 1 <= usable.sum() <= min(100, len(targets) / 5):
        return found
    parts, kept = cells[:, usable], np.arange(len(targets))
    for _ in range(10):  # Least trimmed squares: fit again to the rows that fit best.
        x, y = parts - parts[kept].mean(axis=0), targets - targets[kept].mean()
        sizes = np.where(np.ptp(x[kept], axis=0) > 0, x[kept].std(axis=0), np.inf)
        slopes = np.linalg.lstsq(x[kept] / sizes, y[kept], rcond=None)[0] / sizes
        errors = y - x @ slopes
        kept = np.abs(errors - np.median(errors)).argsort()[: round(EXACT_SHARE * len(y))]
    if np.ptp(y[kept]) and errors[kept].std() < 1e-3 * y[kept].std():
        found[usable] = np.abs(slopes) * x[kept].std(axis=0) > 0.005 * y[kept].std()
    return found & (found.sum() <= 3 or np.allclose(np.abs(slopes[found[usable]]), 1, atol=0.01))


def duplicates(rows: Rows, test: Rows | None) -> Iterator[str]:
    """Rows that are equal in every column used, beyond what a few columns with few values give by chance."""
    table, rng = rows.values.table, np.random.default_rng(0)
    prints, shuffled = rows.fingerprints(), rows.fingerprints(rng)
    repeated = pd.Index(prints).duplicated()
    if _beyond_chance(repeated, pd.Index(shuffled).duplicated()):
        first = table.cells.index[np.argmax(prints == prints[repeated.argmax()])]
        harm = "Copies on both sides of a split make scores and intervals look better than they are"
        yield (
            f"Duplicate rows: {repeated.sum():,} of the {len(prints):,} in {table.source} ({table.rows(repeated, 5)}; "
            f"the first repeats row {first}). {harm}. Remove them if they are copies."
        )
    if test is not None:
        shared = np.isin(test.fingerprints(), prints)
        if _beyond_chance(shared, np.isin(test.fingerprints(rng), shuffled)):
            yield (
                f"Duplicate rows: {shared.sum():,} of the {len(shared):,} in {test.values.table.source} are training "
                f"rows too ({test.values.table.rows(shared, 5)}). That flatters the test score: keep each in one file."
            )


def _beyond_chance(found: Array, by_chance: Array) -> bool:
    return bool(found.sum() > 3 * by_chance.sum() + 3 * by_chance.any())


def time_order(rows: Rows, targets: Sequence[Single]) -> Iterator[str]:
    """Signs that the rows follow one another in time, so that a random split lets the model see the future."""
    for sign, column in islice(_signs_of_time(rows, targets), 1):
        held, remedy = "held-out", "pass each row's time to fit, as order="
        if rows.values.table.is_file:
            held, remedy = "test", f"pass data.order={column}" if column else "name a column of times as data.order"
        yield (
            f"The rows look ordered {sign}. The {held} rows are drawn at random, so the score says how well the model "
            f"fills gaps, not how well it forecasts. To test that, {remedy}."
        )


def _signs_of_time(rows: Rows, targets: Sequence[Single]) -> Iterator[tuple[str, str | None]]:
    """Each sign, with the column of times if it shows one."""
    for column, cells in rows:
        known = cells[~np.isnan(cells)]
        if len(known) >= FEWEST_ROWS and _is_time(column, known):
            steps = np.sign(np.diff(known))
            moves = np.count_nonzero(steps)
            if moves >= 3 and abs(steps.sum()) >= (0.8 if moves >= 20 else 1) * moves:
                yield f"in time: they run in the order of {column['name']!r}", column["name"]
    for target in targets:
        ranks = pd.Series(target.values).rank()
        is_sorted = ranks.is_monotonic_increasing or ranks.is_monotonic_decreasing
        if len(ranks) >= FEWEST_ROWS and not is_sorted and ranks.autocorr() > 0.8:
            yield f"in time or place: each has nearly the {target.name!r} of the row before", None


def early_tests(tested: Values, times: Array | None, test_times: Array | None) -> Iterator[str]:
    """Rows of a second file that do not come after all the training rows, if the rows are in time."""
    if times is not None and test_times is not None and (early := test_times <= times.max()).any():
        yield (
            f"{early.sum():,} of the {len(early):,} rows of {tested.table.source} are no later than the last training "
            f"row (data.order): {tested.table.rows(early, 5)}. Their score does not show how well the model forecasts."
        )


def _is_time(column: Column, known: Array) -> bool:
    return column["kind"] == "date" or (column["kind"] == "number" and are_years(known) and not (known % 1).any())


def wild_values(rows: Rows, targets: Sequence[Single]) -> Iterator[str]:
    """Values so far from all the others that they are likelier a slip, or a code for missing, than a measurement."""
    table = rows.values.table
    named = [(column["name"], cells) for column, cells in rows if column["kind"] == "number"]
    found = []
    for place, (name, cells) in enumerate([target[:2] for target in targets] + named):
        known = np.sort(cells[~np.isnan(cells)])
        if len(known) >= FEWEST_ROWS:
            low, high = known[len(known) // 20], known[-1 - len(known) // 20]
            distances = np.abs(cells - (low + high) / 2)
            wild = distances > WILD * (high - low)
            # A long tail thins out by degrees, and a slip stands alone.
            if not (high > low and wild.any() and distances[wild].min() > 10 * np.nanmax(distances[~wild])):
                wild = np.isin(cells, _codes(known))
            if wild.any():
                shown = f"{cells[wild][0]:.15g}" if place < len(targets) else table.cell(name, wild)
                found.append(f"{shown:.30} in {name!r} (row {table.rows(wild, 3)})")
    if found:
        yield (
            f"Far from all other values of their column: {listed(found, 5)}. Correct what is a slip, and "
            + ("list a code for a missing value in data.missing." if table.is_file else "make a code for missing NaN.")
        )


def _codes(known: Array) -> list[float]:
    """A least or greatest value, such as −999, that recurs, and is further from the others than their whole range."""
    distinct, counts = np.unique(known, return_counts=True)
    if len(distinct) <= MANY:
        return []
    return [
        distinct[end]
        for end, nearest, others in ((0, 1, distinct[1:]), (-1, -2, distinct[:-1]))
        if counts[end] >= 3 and distinct[end] != 0 and abs(distinct[end] - distinct[nearest]) > np.ptp(others)
    ]
