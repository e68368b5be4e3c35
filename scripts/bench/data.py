"""Each task's rows, for a seed. Validation rows, where there are any, are for tuning and have true labels."""

from dataclasses import replace
from pathlib import Path
from pydoc_data.topics import topics

import numpy as np
import pandas as pd
import torch
from sklearn import datasets
from sklearn.model_selection import train_test_split
from torch.utils.data import TensorDataset

from automodel.arrays import Array
from automodel.data.builtin import idx_images
from automodel.data.splits import DataSplits
from scripts.gasoline import read_gasoline
from scripts.real_tables import read_table

DEBIAN_FASHION = Path("/usr/share/datasets/fashion-mnist")
# Digits and garments that people confuse, as true class: given label.
LOOKALIKES = {"mnist": {2: 7, 3: 8, 5: 6, 6: 5, 7: 1}, "fashion": {0: 6, 2: 4, 4: 2, 5: 7, 9: 7}}
CONTEXT, CHARACTERS = 32, 96
VALIDATION_IMAGES = 10_000


def images(name: str, seed: int, rows: int | None = None, noise: float = 0.0) -> DataSplits:
    splits = idx_images(name, DEBIAN_FASHION if name == "fashion" and DEBIAN_FASHION.is_dir() else None)
    if rows is None:
        return splits
    few = splits.subsample(rows, seed)
    unused = np.setdiff1d(np.arange(len(splits.train)), few.places["index"])[:VALIDATION_IMAGES]
    return replace(few.add_label_noise(noise, seed), val=TensorDataset(*splits.train[unused]))


def confuse(labels: Array, pairs: dict[int, int], share: float, seed: int) -> Array:
    """Give `share` of the rows of each class in `pairs` its partner's label."""
    partners = np.array([pairs.get(int(label), label) for label in labels])
    return np.where(np.random.default_rng(seed).random(len(labels)) < share, partners, labels)


def confused_mnist(seed: int) -> DataSplits:
    splits = images("mnist", seed, 6000)
    pixels, labels = splits.train.tensors
    noisy = confuse(labels.numpy(), LOOKALIKES["mnist"], 0.4, seed)
    return replace(splits, train=TensorDataset(pixels, torch.from_numpy(noisy)))


def few_fashion(seed: int) -> DataSplits:
    splits = images("fashion", seed, 400)
    return replace(splits, test=TensorDataset(*splits.test[:3000]))


def breast_cancer(seed: int) -> DataSplits:
    return _table(*datasets.load_breast_cancer(return_X_y=True), train_rows=285, seed=seed, classes=2)


def flipped_cancer(seed: int) -> DataSplits:
    """A fifth of the training labels are flipped. Half of the other rows are for validation."""
    splits = breast_cancer(seed)
    val, test = (TensorDataset(*splits.test[start::2]) for start in (0, 1))
    return replace(splits.add_label_noise(0.2, seed), val=val, test=test)


def real_table(name: str, seed: int) -> DataSplits:
    """Numbers are standardised and categories one-hot. Only the training rows have the crowd's labels."""
    table = read_table(name)
    parts = table.split(seed)
    features = pd.get_dummies(table.features, dtype=float)
    known = features.iloc[parts[0]]
    spread = known.std().where(known.nunique() > 2, 1.0)
    inputs = torch.tensor(((features - known.mean()) / spread).fillna(0).to_numpy(), dtype=torch.float32)
    classes = np.unique(table.truth) if table.task == "classification" else [None]

    def dataset(rows: Array, targets: Array) -> TensorDataset:
        values = torch.tensor(np.searchsorted(classes, targets[rows]) if len(classes) > 1 else targets[rows])
        return TensorDataset(inputs[rows], values)

    train, val, test = map(dataset, parts, (table.target, table.truth, table.truth))
    return DataSplits(train, test, len(classes), val)


def diabetes(seed: int) -> DataSplits:
    """The defaults were tuned on its training rows, so every seed has the same test rows."""
    return _table(*datasets.load_diabetes(return_X_y=True), train_rows=300, seed=0)


def friedman1(seed: int) -> DataSplits:
    return _table(*datasets.make_friedman1(3500, n_features=30, noise=1.0, random_state=seed), 500, seed)


def gasoline(seed: int) -> DataSplits:
    return _table(*read_gasoline(), train_rows=45, seed=seed)


def python_manual(seed: int) -> DataSplits:
    """Characters of the language reference that comes with Python, in pieces, each with its next characters."""
    paragraphs = dict.fromkeys(
        " ".join(part.split()) for _, text in sorted(topics.items()) for part in text.split("\n\n")
    )
    text = " ".join(paragraphs).encode("ascii", "ignore")[: 1500 * (CONTEXT + 1)]
    pieces = torch.tensor(list(text)).sub(32).clamp(0, CHARACTERS - 1).view(-1, CONTEXT + 1)
    train, test = pieces[torch.randperm(len(pieces), generator=torch.Generator().manual_seed(0))].split([500, 1000])
    return DataSplits(*(TensorDataset(part[:, :-1], part[:, 1:]) for part in (train, test)), classes=CHARACTERS)


def _table(features: Array, target: Array, train_rows: int, seed: int, classes: int = 1) -> DataSplits:
    """Features, and a numeric target, are standardised by the training rows."""
    train, test = train_test_split(np.arange(len(target)), train_size=train_rows, random_state=seed)

    def standardised(values: Array) -> torch.Tensor:
        return torch.tensor((values - values[train].mean(axis=0)) / values[train].std(axis=0), dtype=torch.float32)

    everything = TensorDataset(standardised(features), standardised(target) if classes == 1 else torch.tensor(target))
    return DataSplits(TensorDataset(*everything[train]), TensorDataset(*everything[test]), classes)
