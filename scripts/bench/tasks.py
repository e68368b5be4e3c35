"""The tasks: data, a model, and a training recipe that every method shares."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from torch import nn

from automodel.data.splits import DataSplits
from automodel.models.networks import convolutional, fully_connected
from scripts.bench import data
from scripts.bench.models import CharacterTransformer, PretrainedResNet

QUICK_ROWS = 2000


@dataclass(frozen=True)
class Task:
    """`l1` and `l2` are the weakest of each sweep's six values. `epochs` and `lr` default to the package's own."""

    title: str
    load: Callable[[int], DataSplits]
    model: Callable[..., nn.Module]
    l1: float
    l2: float
    kind: str = "classification"  # or "regression", or "language", which has no imputed future and uses AdamW
    epochs: int | None = None
    quick_epochs: int = 15
    lr: float | None = None
    batch_size: int = 64
    seeds: int = 3
    search_each_seed: bool = False  # Otherwise the first seed's choice from each grid serves them all.
    untouched: bool = False  # Not looked at while the defaults were chosen.
    large: bool = False

    def quick(self) -> "Task":
        def load(seed: int) -> DataSplits:
            splits = self.load(seed)
            return splits.subsample(min(QUICK_ROWS, len(splits.train)), seed)

        return replace(self, load=load, epochs=self.quick_epochs, seeds=1)


_mnist, _fashion = partial(data.images, "mnist"), partial(data.images, "fashion")
_small = partial(Task, model=fully_connected)
_table = partial(
    Task, model=partial(fully_connected, width=128), kind="regression", quick_epochs=100, seeds=5, search_each_seed=True
)

TASKS = {
    "diabetes": _table("Diabetes", data.diabetes, l1=1e-4, l2=1e-3),
    "friedman1": _table("Friedman 1, 25 idle features", data.friedman1, l1=1e-4, l2=3e-4),
    "friedman3": _table("Friedman 3", data.friedman3, l1=1e-5, l2=3e-5),
    "gasoline": _table("Gasoline", data.gasoline, l1=1e-5, l2=1e-4, batch_size=16, untouched=True),
    "cancer": _table("Breast cancer", data.breast_cancer, l1=1e-5, l2=1e-4, kind="classification", untouched=True),
    "mnist6k": _small("6,000 MNIST", partial(_mnist, rows=6000), l1=1e-6, l2=1e-5),
    "mnist6k_10": _small(
        "6,000 MNIST, 10% wrong", partial(_mnist, rows=6000, noise=0.1), l1=1e-5, l2=1e-4, untouched=True
    ),
    "mnist6k_30": _small("6,000 MNIST, 30% wrong", partial(_mnist, rows=6000, noise=0.3), l1=1e-5, l2=1e-4),
    "mnist6k_pairs": _small("6,000 MNIST, confused classes", data.confused_mnist, l1=1e-5, l2=1e-4),
    "transformer": Task(
        "Character transformer",
        data.python_manual,
        CharacterTransformer,
        l1=3e-6,
        l2=0.1,
        kind="language",
        epochs=30,
        quick_epochs=8,
        lr=5e-3,
        batch_size=16,
    ),
    "finetune": Task(
        "ResNet-18 on 400 Fashion-MNIST",
        data.few_fashion,
        PretrainedResNet,
        l1=3e-6,
        l2=1e-4,
        epochs=15,
        quick_epochs=3,
        batch_size=32,
        untouched=True,
    ),
    "mnist_fc400": Task("MNIST, FC-400", _mnist, fully_connected, l1=3e-7, l2=3e-6, large=True),
    "fashion": Task(
        "Fashion-MNIST, FC-400", _fashion, fully_connected, l1=3e-7, l2=3e-6, epochs=15, untouched=True, large=True
    ),
    "mnist_cnn": Task("MNIST, CNN", _mnist, convolutional, l1=3e-7, l2=3e-6, epochs=10, quick_epochs=4, large=True),
}
