"""The tasks: data, a model, and a training recipe that every method shares."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from torch import nn

from automodel.data.splits import DataSplits
from automodel.models.networks import convolutional, fully_connected
from scripts import real_tables
from scripts.bench import data
from scripts.bench.models import PretrainedResNet

ADAM_STEPS = 1000


@dataclass(frozen=True)
class Task:
    """`l1` and `l2` are the weakest of each sweep's six values. `epochs` and `lr` default to the package's own."""

    title: str
    load: Callable[[int], DataSplits]
    model: Callable[..., nn.Module]
    l1: float | None
    l2: float
    epochs: int | None = None
    batch_size: int = 64
    seeds: int = 3
    adam: bool = False  # A user's own module under AdamW, whose decay takes the place of L2.
    images: bool = False
    wrong_labels: bool = False
    search_each_seed: bool = False  # Otherwise the first seed's choice from each grid serves them all.
    quick: bool = False  # In the quick benchmark, on which the defaults were chosen.
    large: bool = False


_mnist, _fashion = partial(data.images, "mnist"), partial(data.images, "fashion")
_mlp = partial(fully_connected, width=128)
_small = partial(Task, model=fully_connected, l1=1e-5, l2=1e-4, images=True, quick=True)
_large = partial(Task, l1=3e-7, l2=3e-6, images=True, large=True)
_tiny = partial(Task, model=_mlp, seeds=5, search_each_seed=True)
_own_module = partial(Task, model=_mlp, l1=None, l2=0.01, adam=True)

TASKS = {
    "mnist6k": _small("6,000 MNIST", partial(_mnist, rows=6000), l1=1e-6, l2=1e-5),
    "mnist6k_10": _small(
        "6,000 MNIST, 10% wrong", partial(_mnist, rows=6000, noise=0.1), wrong_labels=True, quick=False
    ),
    "mnist6k_30": _small("6,000 MNIST, 30% wrong", partial(_mnist, rows=6000, noise=0.3), wrong_labels=True),
    "mnist6k_pairs": _small("6,000 MNIST, confused classes", data.confused_mnist, wrong_labels=True),
    "fashion6k": _small("6,000 Fashion-MNIST", partial(_fashion, rows=6000), l1=1e-6, l2=1e-5),
    "flipped": _own_module("Breast cancer, 20% flipped", data.flipped_cancer, l2=0.1, wrong_labels=True, quick=True),
    **{
        name: _own_module(
            name, partial(data.real_table, name), wrong_labels=name == "music", quick=name in real_tables.TUNING
        )
        for name in real_tables.NAMES
    },
    "diabetes": _tiny("Diabetes", data.diabetes, l1=1e-4, l2=1e-3),
    "friedman1": _tiny("Friedman 1, 25 idle features", data.friedman1, l1=1e-4, l2=3e-4),
    "gasoline": _tiny("Gasoline", data.gasoline, l1=1e-5, l2=1e-4, batch_size=16),
    "cancer": _tiny("Breast cancer", data.breast_cancer, l1=1e-5, l2=1e-4),
    "finetune": _large(
        "ResNet-18 on 400 Fashion-MNIST", data.few_fashion, PretrainedResNet, l1=3e-6, l2=1e-4, epochs=15, batch_size=32
    ),
    "mnist_fc400": _large("MNIST, FC-400", _mnist, fully_connected),
    "fashion": _large("Fashion-MNIST, FC-400", _fashion, fully_connected, epochs=15),
    "mnist_cnn": _large("MNIST, CNN", _mnist, convolutional, epochs=10),
}
