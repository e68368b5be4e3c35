"""Many decision trees in a few flat arrays."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from automodel.arrays import Array
from automodel.errors import InputError
from automodel.models.ensemble.devices import is_recording
from automodel.models.ensemble.leaves import Branches, leaf_finder
from automodel.models.ensemble.part import Part


class Nodes(NamedTuple):
    """One tree, with each parent before its children. A row goes right if its feature exceeds the threshold.

    `left` is negative at a leaf, and `value` is (nodes, outputs).
    """

    left: Array
    right: Array
    feature: Array
    threshold: Array
    value: Array


class Trees(Part):
    """`base` plus the values of the leaves that a row reaches. The nodes are laid out as in `Branches`.

    `roots` is (trees in a sum, sums): boosting keeps a sum for each class, and a forest one sum of whole vectors.
    """

    roots: Tensor
    child: Tensor
    feature: Tensor
    threshold: Tensor
    leaf_values: Tensor
    base: Tensor

    def __init__(self, **arrays: Any) -> None:
        super().__init__(**arrays)
        # NumPy gathers fastest with indices of the machine's own size.
        roots, child, feature = (
            part.cpu().numpy().astype(np.intp).ravel() for part in (self.roots, self.child, self.feature)
        )
        branches = Branches(roots, child, feature, self.threshold.cpu().numpy())
        leads_on = (child > np.arange(len(child))) & (child + 1 < len(child))
        if not np.where(branches.is_leaf, branches.threshold == np.inf, leads_on).all():
            raise InputError("A stored tree has a branch that never ends. Train it again.")
        self._find_leaves, self._depth = leaf_finder(branches), branches.depth
        self._values = self.leaf_values.cpu()[torch.from_numpy(self._find_leaves.leaf_numbers)]

    @classmethod
    def join(cls, trees: Iterable[Nodes], base: Array, sums: int = 1) -> Self:
        """From separate trees, which take turns among the `sums`."""
        parts = [_with_siblings_adjacent(tree) for tree in trees]
        child, feature, threshold, leaf_values = map(np.concatenate, zip(*parts, strict=True))
        sizes = [len(part[0]) for part in parts]
        roots = np.cumsum([0, *sizes[:-1]])
        return cls(
            roots=roots.reshape(-1, sums),
            child=(child + np.repeat(roots, sizes)).astype(np.int32),
            feature=feature,
            threshold=threshold,
            leaf_values=leaf_values,
            base=base,
        )

    def forward(self, inputs: Tensor) -> Tensor:
        trees, sums = self.roots.shape
        if inputs.is_cpu and not is_recording():
            leaves = torch.from_numpy(self._find_leaves(inputs.contiguous().numpy()))
            totals = embedding_bag(leaves.unflatten(1, (trees, sums)).mT.flatten(0, 1), self._values, mode="sum")
            return self.base + totals.view(len(inputs), sums * totals.shape[1])
        return self.base + self.leaf_values[self._descend(inputs)].unflatten(1, (trees, sums)).sum(dim=1).flatten(1)

    def _descend(self, inputs: Tensor) -> Tensor:
        """The same leaves by tensor operations of fixed sizes, for any device and for export."""
        child, feature = self.child.long(), self.feature.long()
        nodes = self.roots.flatten().expand(inputs.shape[0], -1)
        for _ in range(self._depth):
            nodes = child[nodes] + (inputs.gather(1, feature[nodes]) > self.threshold[nodes])
        return (self.threshold == torch.inf).long().cumsum(dim=0)[nodes] - 1


class Forest(Trees):
    """Trees that average class shares. The score is their logarithm, which `base` keeps finite."""

    def forward(self, inputs: Tensor) -> Tensor:
        return super().forward(inputs).log()


class LabelForest(Trees):
    """Trees that average each label's share. The score is its log odds, with `base` added on either side."""

    def forward(self, inputs: Tensor) -> Tensor:
        present = super().forward(inputs)
        return (present / (1 + 2 * self.base - present)).log()


def _with_siblings_adjacent(tree: Nodes) -> tuple[Array, Array, Array, Array]:
    """`child`, `feature`, `threshold` and `leaf_values` of one tree."""
    parents = np.flatnonzero(tree.left >= 0)
    order = np.append(0, np.column_stack([tree.left[parents], tree.right[parents]]))
    is_leaf = tree.left[order] < 0
    child = np.where(is_leaf, np.arange(len(order)), 1 + 2 * np.searchsorted(parents, order))
    exact = np.where(is_leaf, np.inf, tree.threshold[order])
    # Rounded down, a single-precision threshold sends every single-precision input the same way.
    threshold = exact.astype(np.float32)
    threshold = np.where(threshold > exact, np.nextafter(threshold, np.float32(-np.inf)), threshold)
    feature = np.where(is_leaf, 0, tree.feature[order]).astype(np.int32)
    return child, feature, threshold, tree.value[order[is_leaf]].astype(np.float32)
