"""A small forest in plain arrays, which learns where in the inputs the errors are large."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from automodel.arrays import Array

TREES = 64
LEAF_ROWS = 5
MOST_LEAVES = 256
MOST_COLUMNS_TRIED = 32  # at each split
CHUNK = 8192  # rows


@dataclass(frozen=True)
class Forest:
    """The nodes of all trees, one after another. Both children of a leaf are the leaf itself."""

    roots: Array
    children: Array
    column: Array
    cut: Array
    value: Array
    depth: int

    @classmethod
    def fit(cls, features: Array, values: Array, weights: Array, groups: Array) -> tuple[Self, Array]:
        """The forest, and each row's prediction by the half of the trees that never saw its group."""
        from sklearn.tree import ExtraTreeRegressor  # Slow to import, and prediction does not need it.

        features, rng = _finite(features), np.random.default_rng(0)
        tried = min(MOST_COLUMNS_TRIED, features.shape[1])
        trees, unseen = [], np.zeros(len(values))
        for pair in range(TREES // 2):
            half = (rng.permutation(groups.max() + 1) % 2 == 0)[groups]
            for rows in (half, ~half):
                tree = ExtraTreeRegressor(
                    min_samples_leaf=LEAF_ROWS, max_leaf_nodes=MOST_LEAVES, max_features=tried, random_state=pair
                )
                trees.append(tree.fit(features[rows], values[rows], weights[rows]).tree_)
                unseen[~rows] += tree.predict(features[~rows]) / (TREES // 2)
        roots = np.cumsum([0] + [tree.node_count for tree in trees[:-1]])
        children = [
            root + np.where(tree.feature < 0, np.arange(tree.node_count), [tree.children_left, tree.children_right]).T
            for root, tree in zip(roots, trees, strict=True)
        ]
        forest = cls(
            roots,
            np.concatenate(children).astype(np.int32),
            np.concatenate([np.maximum(tree.feature, 0) for tree in trees]).astype(np.int32),
            np.concatenate([tree.threshold for tree in trees]),
            np.concatenate([tree.value[:, 0, 0] for tree in trees]),
            max(tree.max_depth for tree in trees),
        )
        return forest, unseen

    def predict(self, features: Array) -> Array:
        """The mean of the trees, for each row."""
        starts = range(0, len(features), CHUNK)
        return np.concatenate([self._descend(_finite(features[start : start + CHUNK])) for start in starts])

    def _descend(self, features: Array) -> Array:
        nodes = np.tile(self.roots, (len(features), 1))
        for _ in range(min(self.depth, MOST_LEAVES)):
            right = np.take_along_axis(features, self.column[nodes], axis=1) > self.cut[nodes]
            nodes = self.children[nodes, right.astype(np.intp)]
        return self.value[nodes].mean(axis=1)


def _finite(features: Array) -> Array:
    return np.clip(np.nan_to_num(features), -1e30, 1e30).astype(np.float32)
