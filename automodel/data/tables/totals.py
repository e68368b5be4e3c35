"""Rows that sum up other rows. Arithmetic finds them in any language, and a label makes less of it enough."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from automodel.arrays import Array
from automodel.data.tables.values import Values

TOTAL = (
    r"(grand |sub[- ]?|sous[- ])?(totals?|totale|totaal|totalt|totaux)|total (général|general|geral)"
    r"|sum|summ[ae]|somm?[ae]|suma|(gesamt|zwischen|end)(summe|ergebnis)|(ins)?gesamt|i alt|razem|ogółem|celkem"
    r"|összesen|yhteensä|(genel )?toplam"
    r"|jumlah|tổng( cộng)?|итого?|всего|разом|σύνολο|المجموع|סה\"כ|รวม|[合総小总總][計计]|합계|총계|소계"
)
STATISTIC = (
    r"all|overall|average|avg|mean|median|min(imum)?|max(imum)?|count|std|sd|st\.? ?dev|mittelwert|durchschnitt|moyenne"
    r"|promedio|m[eé]dia|среднее|平均值?|평균"
)
ONLY_TOTAL = re.compile(rf"\W*({TOTAL})\W*")
TOTAL_LABEL = re.compile(rf"\W*({TOTAL})\b.{{0,40}}|.{{0,40}}\b({TOTAL}|ergebnis)\W*")
LABEL = re.compile(rf"{TOTAL_LABEL.pattern}|\W*({STATISTIC})\b.{{0,40}}")
EDGE = 8  # rows at the end in which a summary is looked for
MOST_COLUMNS = 50


@dataclass(frozen=True)
class _Words:
    """What the words of each row say."""

    totalled: Array  # it has a word such as "total" in it
    labelled: Array  # it has such a word or one like "mean", in a cell like no other of its column
    total: Array  # a cell says "total" and no more, and is the only one in its column that does
    categorised: Array  # it has a word that another row has too
    named: Array  # it has any word other than a label


def find_totals(values: Values) -> Array:
    """Whether each row is a total, a subtotal, or a statistic such as the mean at the top or bottom of the table."""
    rows = len(values.table.cells)
    measured = [name for name in values.table.cells if values.cells(name).is_number.sum() >= rows / 2]
    if not measured or rows < 4:
        return np.zeros(rows, bool)
    words = _read_words(values, set(measured))
    numbers = np.column_stack([values.rough_numbers(name) for name in measured[-MOST_COLUMNS:]])
    found = _subtotals(numbers, words.totalled) | _running_sums(numbers, words.totalled)

    def sums_up(row: int, rest: Array) -> bool:
        if found[row] or (words.total[row] and len(rest) > EDGE) or _is_sum(numbers[row], rest, words.labelled[row]):
            return True
        if words.labelled[row]:
            return not words.named[row] and len(rest) > EDGE and _is_statistic(numbers[row], rest)
        if words.categorised[row]:
            return False
        under_total = row > 0 and found[row - 1] and len(rest) > EDGE
        return _is_statistic(numbers[row], rest) if under_total else _is_mean(numbers[row], rest)

    # The last rows are judged together, since a total and a mean are both of the rows without either.
    for start in range(max(3, rows - EDGE), rows):
        rest = numbers[:start][~found[:start]]
        if len(rest) and all(sums_up(row, rest) for row in range(start, rows)):
            found[start:] = True
            break
    for stop in range(max(1, int(words.labelled[:EDGE].cumprod().sum())), 0, -1):
        rest = numbers[stop:][~found[stop:]]
        if len(rest) and all(sums_up(row, rest) for row in range(stop)):
            found[:stop] = True
            break
    return found


def _read_words(values: Values, measured: set[str]) -> _Words:
    totalled, labelled, total, categorised, named = np.zeros((5, len(values.table.cells)), bool)
    for name in values.table.cells:
        cells = values.cells(name)
        if not cells.words:
            continue
        is_label, once = cells.where(LABEL.fullmatch), cells.by_row(list(cells.counts == 1))
        if is_label.any():
            totalled |= cells.where(TOTAL_LABEL.fullmatch)
            labelled |= once & is_label
            total |= once & cells.where(ONLY_TOTAL.fullmatch)
        if name not in measured:
            is_word = ~values.gaps(name)
            named |= is_word & ~is_label
            categorised |= is_word & ~once
    return _Words(totalled, labelled, total, categorised, named)


def _last_digit(given: Array) -> Array:
    """The size of each number's last decimal place: 1, 0.1, 0.01 and so on."""
    return np.select([np.round(given, places) == given for places in range(9)], 0.1 ** np.arange(9), 1e-9)


def _close(given: Array, computed: Array) -> Array:
    """Within what the rounding of the summary, or of the rows, explains."""
    return np.abs(given - computed) <= np.maximum(2e-4 * np.abs(computed), 0.51 * _last_digit(given))


def _is_sum(row: Array, rest: Array, labelled: bool) -> bool:
    # In a column of counts that are mostly 0, a row can equal the others' sum by chance.
    sizes = np.nan_to_num(np.abs(rest))
    telling = (np.abs(row) > sizes.max(axis=0)) & ((sizes > 0).sum(axis=0) >= (2 if labelled else 5))
    matches = (telling & _close(row, np.nansum(rest, axis=0))).sum()
    return bool(matches >= (1 if labelled else max(1, (~np.isnan(row)).sum() / 3)))


def _is_mean(row: Array, rest: Array) -> bool:
    """Without a label, it must be so in two columns or more, to more digits than chance would give."""
    known = pd.DataFrame(rest)  # NumPy would warn of columns without values.
    agrees = _close(row, known.mean().to_numpy())
    digits = np.log10(np.fmax(known.std(ddof=0).to_numpy() / np.maximum(_last_digit(row), 4e-4 * np.abs(row)), 1))
    return bool(agrees.sum() >= max(2, 0.7 * (~np.isnan(row)).sum()) and digits[agrees].sum() > 4)


def _is_statistic(row: Array, rest: Array) -> bool:
    known = pd.DataFrame(rest)
    figures = np.array([known.mean(), known.quantile(0.5), known.min(), known.max(), known.std(), known.count()])
    return any(_close(row, figure).sum() > (~np.isnan(row)).sum() / 2 for figure in figures)


def _rarity(matched: Array, units: Array) -> Array:
    """How unlikely a match is by chance: its number of digits, less the zeros that all of its column end in."""
    return np.log10(np.maximum(np.abs(matched) / np.maximum(_last_digit(matched), units), 1))


def _units(numbers: Array) -> Array:
    """For each column, the greatest common divisor if its numbers are whole, and otherwise 0."""
    known = np.nan_to_num(numbers[:1000]).clip(-1e15, 1e15)
    return np.gcd.reduce(known.astype(np.int64), axis=0) * (known % 1 == 0).all(axis=0)


def _running_sums(numbers: Array, totalled: Array) -> Array:
    """The rows that are exactly the sum of those since the last such row, to more digits than chance would give."""
    found, units, start, span = np.zeros(len(numbers), bool), _units(numbers), 0, 64
    while start < len(numbers):
        block = np.nan_to_num(numbers[start : start + span])
        sums, terms = block.cumsum(axis=0) - block, (block != 0).cumsum(axis=0) - 1
        agrees = (np.abs(block - sums) <= 1e-9 * np.abs(block)) & (block != 0)
        # Once there has been a subtotal, a group may be as small as one row.
        agrees &= terms >= (1 if start else np.where(totalled[:span], 2, 4)[:, None])
        for row in np.flatnonzero(agrees.any(axis=1) & (2 * agrees.sum(axis=1) >= (block != 0).sum(axis=1))):
            if _rarity(block[row], units)[agrees[row]].sum() > (2 if totalled[start + row] else 4):
                found[start + row], start, span = True, start + int(row) + 1, 64
                break
        else:
            if start + span >= len(numbers):
                break
            span *= 4
    return found


def _subtotals(numbers: Array, totalled: Array) -> Array:
    """The rows that say "total" and equal the sum of the rows since the last one, or up to the next.

    Most must do so, or the label is just a category, such as a brand called Total.
    """
    found, places = np.zeros(len(numbers), bool), np.flatnonzero(totalled)
    if len(places) < 2:
        return found
    running = np.vstack([np.zeros(numbers.shape[1]), np.nan_to_num(numbers * ~totalled[:, None]).cumsum(axis=0)])
    blocks = np.diff(running[np.r_[0, places, len(numbers)]], axis=0)
    several = np.diff(np.r_[-1, places, len(numbers)]) > 2
    rarity = np.nan_to_num(_rarity(numbers[places], _units(numbers)))
    for sums, counted in ((blocks[:-1], several[:-1]), (blocks[1:], several[1:])):
        agrees = _close(numbers[places], sums) & (sums != 0)
        matches = agrees.sum(axis=1) >= np.maximum(1, (~np.isnan(numbers[places])).sum(axis=1) / 3)
        if (matches & counted).sum() >= max(2, 0.7 * counted.sum()) and (rarity * agrees)[matches].sum() > 4:
            found[places[matches]] = True
    return found
