"""Two ways to find the leaf that each row reaches in each of many trees. Both give the same answer.

Each gives (rows, trees) places in its own `leaf_numbers`, which count the leaves in the order of the nodes.
"""

from typing import NamedTuple

import numpy as np

from automodel.arrays import Array

LEVELS_BETWEEN_CHECKS = 3
PAIRS_AT_ONCE = 50_000  # of a row and a tree, so that the work stays in the processor's cache
MOST_MASKED_LEAVES = 31  # the bits of a positive int32
MOST_MASKED_FEATURES = 80  # With more, the masks are slower than the descent.


class Branches(NamedTuple):
    """The nodes of all trees, one tree after another from its entry in `roots`.

    A node's children are `child` and the node after it, which a row takes if its `feature` exceeds the `threshold`.
    A leaf is its own child, under a threshold that nothing exceeds.
    """

    roots: Array
    child: Array
    feature: Array
    threshold: Array

    @property
    def is_leaf(self) -> Array:
        """For each node."""
        return self.child == np.arange(len(self.child))

    @property
    def depth(self) -> int:
        """The most tests that any row can meet in one tree."""
        nodes, depth, is_test = self.roots, 0, ~self.is_leaf
        while len(left := np.unique(self.child[nodes[is_test[nodes]]])):
            nodes, depth = np.append(left, left + 1), depth + 1
        return depth


class Descent:
    """Follows the branches. All pairs of a tree and a row go down together, and those that have arrived leave."""

    def __init__(self, branches: Branches) -> None:
        self._branches, self._is_test = branches, ~branches.is_leaf
        self.leaf_numbers = np.cumsum(branches.is_leaf) - 1

    def __call__(self, inputs: Array) -> Array:
        (roots, child, feature, threshold), cells = self._branches, inputs.ravel()
        arrived = nodes = np.repeat(roots, len(inputs))
        row_starts, pairs = np.tile(np.arange(len(inputs)) * inputs.shape[1], len(roots)), np.arange(len(nodes))
        while len(nodes):
            for _ in range(LEVELS_BETWEEN_CHECKS):
                places = feature.take(nodes)
                places += row_starts
                right = cells.take(places) > threshold.take(nodes)
                nodes = child.take(nodes)
                nodes += right
            arrived[pairs] = nodes
            going = np.flatnonzero(self._is_test.take(nodes))
            nodes, row_starts, pairs = nodes.take(going), row_starts.take(going), pairs.take(going)
        return arrived.reshape(len(roots), len(inputs)).T


class Masks:
    """For small trees, several times quicker than the descent: the idea of QuickScorer.

    A tree's leaves are the bits of an integer, from left to right. Each test that sends a row right rules out the
    leaves on its left, and the row's leaf is the first one that remains. All that one feature rules out, in all trees,
    depends only on where its value lies among its thresholds, and is looked up in a table.
    """

    def __init__(self, branches: Branches) -> None:
        roots, child, feature, threshold = branches
        leaves, tests = np.flatnonzero(branches.is_leaf), np.flatnonzero(~branches.is_leaf)
        left, tree = child[tests], np.searchsorted(roots, np.arange(len(child)), side="right") - 1
        below, first = np.ones(len(child), dtype=np.int64), np.zeros(len(child), dtype=np.int64)
        for _ in range(MOST_MASKED_LEAVES):
            below[tests] = below[left] + below[left + 1]
        for _ in range(MOST_MASKED_LEAVES):
            first[left], first[left + 1] = first[tests], first[tests] + below[left]
        self._starts = np.arange(len(roots), dtype=np.int32) * MOST_MASKED_LEAVES
        self.leaf_numbers = np.zeros(len(roots) * MOST_MASKED_LEAVES, dtype=np.int32)
        self.leaf_numbers[self._starts[tree[leaves]] + first[leaves]] = np.arange(len(leaves))

        remaining = (~((2 ** below[left] - 1) << first[tests])).astype(np.int32)
        self._tables = {}
        for column in np.unique(feature[tests]):
            these = feature[tests] == column
            thresholds, places = np.unique(threshold[tests[these]], return_inverse=True)
            table = np.full((len(thresholds) + 1, len(roots)), -1, dtype=np.int32)
            np.bitwise_and.at(table, (places + 1, tree[tests[these]]), remaining[these])
            self._tables[column] = thresholds, np.bitwise_and.accumulate(table)

    def __call__(self, inputs: Array) -> Array:
        cells = {column: thresholds.searchsorted(inputs[:, column]) for column, (thresholds, _) in self._tables.items()}
        places = np.empty((len(inputs), len(self._starts)), dtype=np.int32)
        size = PAIRS_AT_ONCE // len(self._starts) + 1
        for start in range(0, len(inputs), size):
            remaining = places[start : start + size]
            remaining.fill(-1)
            for column, (_, table) in self._tables.items():
                remaining &= table.take(cells[column][start : start + size], axis=0)
            remaining &= -remaining  # The lowest bit alone. As a float, its exponent says which one it is.
            np.right_shift(remaining.astype(np.float32).view(np.int32), 23, out=remaining)
            remaining += self._starts - 127
        return places


def leaf_finder(branches: Branches) -> Descent | Masks:
    """The quicker of the two for these trees."""
    small = np.diff(branches.roots, append=len(branches.child)).max() < 2 * MOST_MASKED_LEAVES
    return Masks(branches) if small and len(np.unique(branches.feature)) <= MOST_MASKED_FEATURES else Descent(branches)
