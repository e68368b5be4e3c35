"""Text whose columns are parted by spaces, as printed tables and many older data sets are.

pandas' `read_fwf` would split "St. Gallen" wherever no other value reaches under its space, so the columns are found
here.
"""

import re
from collections import Counter

import numpy as np

from automodel.data.tables.formats.sheet import Row

FIELD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
CRAMMED = re.compile(r'  |(^| )"|^[-+]?[\d.]+( [-+]?[\d.]+)+$')
RULE = re.compile(r"[-=+_ \t]*")
LONGEST_LINE = 20_000

Span = tuple[int, int]


def split_aligned(text: str) -> list[Row]:
    """Rows split by the columns' positions if they line up, and otherwise at every space."""
    lines = [(number, line) for number, line in enumerate(re.split(r"\r\n?|\n", text), 1) if not RULE.fullmatch(line)]
    split = [(number, _fields(line)) for number, line in lines]
    if not split:
        return []
    usual = Counter(len(cells) for _, cells in split).most_common(1)[0][0]
    # A title above the table, or a note below it, runs across the gaps between columns.
    wide = [place for place, (_, cells) in enumerate(split) if len(cells) > 0.75 * usual or "  " in lines[place][1]]
    start, stop = wide[0], wide[-1] + 1
    rows = _by_position(lines[start:stop], usual)
    if rows is None or _are_crammed(rows):
        rows = split[start:stop]
    whole = [(number, [line.strip()]) for number, line in (*lines[:start], *lines[stop:])]
    return [*whole[:start], *rows, *whole[start:]]


def _are_crammed(rows: list[Row]) -> bool:
    """Whether cells hold several values, as where a long value has pushed the rest of its line along."""
    return any(CRAMMED.search(cell) for _, cells in rows[:2000] if len(cells) > 1 for cell in cells)


def _fields(line: str) -> list[str]:
    if '"' not in line:
        return line.split()
    return [bare or quoted.replace('""', '"') for quoted, bare in FIELD.findall(line)]


def _by_position(numbered: list[tuple[int, str]], usual: int) -> list[Row] | None:
    lines = [line.expandtabs() for _, line in numbered]
    padded = [place for place, line in enumerate(lines) if "  " in line]
    if 2 * len(padded) < len(lines) or max(map(len, lines)) > LONGEST_LINE:
        return None
    # A line at either end that has no padding may be a sentence. It is one if it would close a gap.
    start, stop = padded[0], padded[-1] + 1
    count = len(_spans(lines[start:stop]))
    start -= start > 0 and len(_spans(lines[start - 1 : stop])) >= count - count // 4
    stop += stop < len(lines) and len(_spans(lines[start : stop + 1])) >= count
    spans = _joined(_spans(lines[start:stop]), lines[start:stop])
    if len(spans) < max(2, usual / 3):
        return None
    return [
        (number, [line[left:right].strip() for left, right in spans] if start <= place < stop else [line.strip()])
        for place, ((number, _), line) in enumerate(zip(numbered, lines, strict=True))
    ]


def _spans(lines: list[str]) -> list[Span]:
    """The stretches between the positions that are blank in every line."""
    inked = np.zeros(max(map(len, lines)) + 2, bool)
    for line in lines:
        inked[1 : len(line) + 1] |= np.frombuffer(line.encode("utf-32-le", "replace"), np.uint32) != ord(" ")
    edges = np.flatnonzero(np.diff(inked)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _joined(spans: list[Span], lines: list[str]) -> list[Span]:
    """A stretch without a name, or without values, is a word of its neighbour's."""

    def is_fragment(left: int, right: int) -> bool:
        return not lines[0][left:right].strip() or not any(line[left:right].strip() for line in lines[1:])

    def leans_right(left: int, right: int) -> bool:
        return all(line[right - 1 : right + 2 : 2].count(" ") == 0 for line in lines if line[left:right].strip())

    joined: list[Span] = []
    flush_right, carried = len({len(line.rstrip()) for line in lines}) == 1, False
    for place, (left, right) in enumerate(spans):
        touches_next = place + 1 < len(spans) and spans[place + 1][0] == right + 1
        touches_last = bool(joined) and joined[-1][1] + 1 == left
        fragment = is_fragment(joined[-1][0] if carried else left, right)
        carry = fragment and touches_next and leans_right(left, right) and (flush_right or not touches_last)
        if carried or (fragment and touches_last and not carry):
            left = joined.pop()[0]
        joined.append((left, right))
        carried = carry
    return joined
