"""Rows that sum up other rows. Arithmetic finds them in any language, and a label makes less of it enough."""

import re
import warnings

import numpy as np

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
ONLY_TOTAL, ONLY_STATISTIC = (re.compile(rf"\W*({words})\W*") for words in (TOTAL, STATISTIC))
LABEL = re.compile(rf"\W*({TOTAL}|{STATISTIC})\b.{{0,40}}|.{{0,40}}\b({TOTAL}|ergebnis)\W*")
EDGE = 8  # rows at the end in which a summary is looked for
MOST_COLUMNS = 200


def find_totals(values: Values) -> Array:
    """Whether each row is a total, a subtotal, or a statistic such as the mean at the top or bottom of the table."""
    rows = len(values.table.cells)
    labelled, plainly, statistic, described = np.zeros((4, rows), bool)
    measured = []
    for name in values.table.cells:
        cells = values.cells(name)
        is_label = cells.by_row([bool(LABEL.fullmatch(word)) for word in cells.words])
        if is_label.any():
            labelled |= is_label
            once = cells.by_row(list(cells.counts == 1))
            plainly |= once & cells.by_row([bool(ONLY_TOTAL.fullmatch(word)) for word in cells.words])
            statistic |= once & cells.by_row([bool(ONLY_STATISTIC.fullmatch(word)) for word in cells.words])
        if cells.is_number.sum() < rows / 2:
            described |= ~is_label & ~values.gaps(name)
        elif len(measured) < MOST_COLUMNS:
            measured.append(values.rough_numbers(name))
    found = np.zeros(rows, bool)
    if not measured or rows < 4:
        return found
    numbers = np.column_stack(measured)
    found = _subtotals(numbers, labelled)
    # The rows at the ends are judged together, since a total and a mean are both of the rows without either.
    tail = next((count for count in range(min(EDGE, rows - 3)) if not labelled[rows - 1 - count]), min(EDGE, rows - 3))
    for row in dict.fromkeys([*range(rows - 1, rows - 2 - tail, -1), 0]):
        rest = ~found & (np.arange(rows) != row)
        rest[rows - tail :] = False
        if not rest.any():
            break
        if _is_sum(numbers[row], numbers[rest], labelled[row]) or plainly[row]:
            found[row] = True
        elif labelled[row] and not described[row]:
            found[row] |= _is_statistic(numbers[row], numbers[rest]) or (statistic[row] and _has_gaps(values, row))
    return found


def _close(given: Array, computed: Array) -> Array:
    """Within what rounding to whole numbers, or to a few digits, explains."""
    rounding = np.where((given % 1 == 0) & (np.abs(given) > 100), 0.5, 0.006)
    return np.abs(given - computed) <= np.maximum(2e-4 * np.abs(computed), rounding)


def _is_sum(row: Array, rest: Array, labelled: bool) -> bool:
    # In a column of counts that are mostly 0, a row can equal the others' sum by chance.
    telling = ~np.isnan(row) & (np.abs(row) > np.nan_to_num(np.abs(rest)).max(axis=0))
    telling &= (np.nan_to_num(rest) != 0).sum(axis=0) >= (2 if labelled else 5)
    matches = (telling & _close(row, np.nansum(rest, axis=0))).sum()
    return bool(matches >= (1 if labelled else max(1, (~np.isnan(row)).sum() / 3)))


def _is_statistic(row: Array, rest: Array) -> bool:
    with warnings.catch_warnings(action="ignore"):  # about columns without values
        figures = [figure(rest, axis=0) for figure in (np.nanmean, np.nanmedian, np.nanmin, np.nanmax)]
        figures += [np.nanstd(rest, axis=0, ddof=1), (~np.isnan(rest)).sum(axis=0)]
    return any(_close(row, figure).sum() > (~np.isnan(row)).sum() / 2 for figure in figures)


def _has_gaps(values: Values, row: int) -> bool:
    """Whether the row is empty in a column that no other row leaves empty."""
    return any((gaps := values.gaps(name))[row] and gaps.sum() <= EDGE for name in values.table.cells)


def _subtotals(numbers: Array, labelled: Array) -> Array:
    """The labelled rows that equal the sum of the rows since the last one, or up to the next.

    Most must do so, or the label is just a category, such as a brand called Total.
    """
    found, places = np.zeros(len(numbers), bool), np.flatnonzero(labelled)
    if len(places) < 2:
        return found
    ends = np.r_[0, places, len(numbers)]
    running = np.vstack([np.zeros(numbers.shape[1]), np.nan_to_num(numbers * ~labelled[:, None]).cumsum(axis=0)])
    blocks, sizes = np.diff(running[ends], axis=0), np.diff(np.r_[-1, places, len(numbers)]) - 1
    for sums, counts in ((blocks[:-1], sizes[:-1]), (blocks[1:], sizes[1:])):
        agree = (_close(numbers[places], sums) & (sums != 0)).sum(axis=1)
        matches = agree >= np.maximum(1, (~np.isnan(numbers[places])).sum(axis=1) / 3)
        if (matches & (counts > 1)).sum() >= max(2, 0.7 * (counts > 1).sum()):
            found[places[matches]] = True
    return found
