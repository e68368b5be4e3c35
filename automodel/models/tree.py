"""A fitted decision tree as a module, so that it is stored as tensors like every other model."""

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

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        """Take the nodes as they come, since their number is not known before."""
        for name in ("children_of", "feature", "threshold", "value"):
            self.register_buffer(name, state_dict[name])
        nodes = torch.arange(len(self.feature))[:, None]
        if not ((self.children_of > nodes) | (self.children_of < 0)).all():
            raise InputError("The stored tree has a loop. Train it again.")

    def forward(self, inputs: Tensor) -> Tensor:
        """The value of the leaf that each row reaches."""
        inputs, nodes = inputs.flatten(1), torch.zeros(len(inputs), dtype=torch.long)
        while True:
            right = inputs.gather(1, self.feature[nodes, None])[:, 0] > self.threshold[nodes]
            children = self.children_of[nodes, right.long()]
            if (children < 0).all():
                return self.value[nodes]
            nodes = torch.where(children < 0, nodes, children)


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
