"""A fitted decision tree as a module, so that it is stored as tensors like every other model."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from automodel.arrays import Array
from automodel.errors import InputError


class Tree(nn.Module):
    """Gives logits, or one number. It has no nodes until a state is loaded."""

    children_of: Tensor
    feature: Tensor
    threshold: Tensor
    value: Tensor

    def __init__(self, input_shape: Sequence[int], outputs: int) -> None:
        super().__init__()
        self.width, self.depth = math.prod(input_shape), 0

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        """Take the nodes as they come, since their number is not known before."""
        children, exact = state_dict["children_of"], state_dict["threshold"]
        nodes = torch.arange(len(children), device=children.device)[:, None]
        if not ((children > nodes) | (children < 0)).all():
            raise InputError("The stored tree has a loop. Train it again.")
        self.depth, level = 0, children[0]
        while len(level := level[level > 0].unique()):
            self.depth, level = self.depth + 1, children[level]
        # Rounded down, a single-precision threshold sends every single-precision input the same way.
        nearest = exact.float()
        below = nearest.nextafter(torch.full_like(nearest, -math.inf))
        self.register_buffer("threshold", torch.where(nearest > exact, below, nearest))
        # A leaf is its own child, so that every row takes the same number of steps.
        self.register_buffer("children_of", torch.where(children < 0, nodes, children))
        self.register_buffer("feature", state_dict["feature"])
        self.register_buffer("value", state_dict["value"])

    def forward(self, inputs: Tensor) -> Tensor:
        """The value of the leaf that each row reaches."""
        inputs = inputs.reshape(inputs.shape[0], self.width)
        nodes = torch.zeros_like(inputs[:, 0], dtype=torch.long)
        for _ in range(self.depth):
            right = inputs.gather(1, self.feature[nodes][:, None])[:, 0] > self.threshold[nodes]
            nodes = self.children_of.flatten()[2 * nodes + right.long()]
        return self.value[nodes]


def tree_state(fitted: Any, outputs: int) -> dict[str, Array]:
    """From a scikit-learn tree. Half a row is shared among a leaf's classes, so that none is impossible."""
    tree = fitted.tree_
    value = tree.value[:, 0]
    if outputs > 1:
        counts = np.full((len(value), outputs), 0.5 / outputs)
        counts[:, fitted.classes_] += value * tree.weighted_n_node_samples[:, None]
        value = np.log(counts)
    children = np.column_stack([tree.children_left, tree.children_right])
    return {
        "children_of": children,
        "feature": tree.feature.clip(0),
        "threshold": tree.threshold.copy(),
        "value": value.copy(),
    }
