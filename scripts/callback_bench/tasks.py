"""The projects: data, a model and a training recipe, which every method shares."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.nn import functional

from automodel.models.networks import fully_connected
from scripts import real_tables
from scripts.bench import data
from scripts.bench.models import CharacterTransformer

Rows = tuple[Tensor, Tensor]

TABLE_STEPS = 1000
DECAYS = (0.1, 0.3, 1.0, 3.0)


@dataclass(frozen=True)
class Project:
    """`error` is "rmse", "loss", or "share" of wrong classes. The sweep tries no decay and each of `decays`."""

    train: Rows
    validation: Rows
    test: Rows
    model: Callable[[], nn.Module]
    error: str
    epochs: int
    lr: float = 3e-3
    batch_size: int = 64
    decays: tuple[float, ...] = DECAYS


def table(name: str, seed: int, tuning: bool = False) -> Project:
    """Two layers of 128. A sixth of the training rows validate. While `tuning`, the test rows stay unseen."""
    source = real_tables.read_table(name)
    rows, spare, test = source.split(seed)
    validation, train = np.split(rows, [len(rows) // 6])
    frame = pd.get_dummies(source.features).astype(float)
    frame = ((frame - frame.iloc[train].mean()) / frame.iloc[train].std().replace(0, 1)).fillna(0).clip(-5, 5)
    inputs = torch.tensor(frame.to_numpy(), dtype=torch.float32)
    if source.task == "regression":
        outputs, known = 1, source.target[train]
        target = truth = torch.tensor((source.target - known.mean()) / known.std(), dtype=torch.float32)[:, None]
    else:
        outputs = len(classes := np.unique(source.target))
        target, truth = (torch.tensor(np.searchsorted(classes, labels)) for labels in (source.target, source.truth))
    judged = spare if tuning else test
    return Project(
        (inputs[train], target[train]),
        (inputs[validation], target[validation]),
        (inputs[judged], truth[judged]),
        partial(fully_connected, inputs.shape[1:], outputs, 128),
        "rmse" if outputs == 1 else "share",
        epochs=round(TABLE_STEPS / (len(train) // 64)),
    )


def images(name: str, noise: float, seed: int) -> Project:
    """3,000 images, of which 500 validate, under the same two layers."""
    splits = data.images(name, seed, 3000, noise).hold_out(500, seed)
    model = partial(fully_connected, splits.input_shape, splits.classes, 128)
    return Project(splits.train.tensors, splits.val.tensors, splits.test.tensors, model, "share", epochs=20)


def transformer(seed: int) -> Project:
    """The character transformer of the main benchmark."""
    splits = data.python_manual(seed).hold_out(83, seed)
    model = partial(CharacterTransformer, splits.input_shape, splits.classes)
    rows = (splits.train.tensors, splits.val.tensors, splits.test.tensors)
    return Project(*rows, model, "loss", epochs=30, lr=5e-3, batch_size=16, decays=(1.0, 3.0, 10.0))


def resnet(seed: int) -> Project:
    """As examples/finetune_resnet.py, with 80 more images to validate on, and 1,000 test images."""
    import timm

    splits = data.images("fashion", seed, 480).hold_out(80, seed)
    parts = (splits.train.tensors, splits.val.tensors, splits.test[:1000])
    rows = [(functional.interpolate(pixels, size=64, mode="bilinear"), labels) for pixels, labels in parts]
    model = partial(timm.create_model, "resnet18.a1_in1k", pretrained=True, in_chans=1, num_classes=10)
    return Project(rows[0], rows[1], rows[2], model, "share", epochs=8, lr=1e-3, batch_size=32, decays=())


class _DistilBert(nn.Module):
    def __init__(self, name: str, classes: int) -> None:
        from transformers import AutoModelForSequenceClassification

        super().__init__()
        self.net = AutoModelForSequenceClassification.from_pretrained(name, num_labels=classes).train()
        self.net.distilbert.embeddings.requires_grad_(False)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.net(tokens, attention_mask=tokens != 0).logits


def distilbert(seed: int) -> Project:
    """As examples/finetune_distilbert.py, with 12 tokens a row, 48 rows to validate on, and 400 test rows."""
    from transformers import AutoTokenizer

    from examples.finetune_distilbert import MODEL, PACKAGES, docstrings

    texts, labels = zip(*docstrings(), strict=True)
    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    tokens = tokenizer(list(texts), padding=True, truncation=True, max_length=12, return_tensors="pt").input_ids
    order = torch.randperm(len(texts), generator=torch.Generator().manual_seed(seed))
    rows = [(tokens[part], torch.tensor(labels)[part]) for part in order[:688].tensor_split([240, 288])]
    model = partial(_DistilBert, MODEL, len(PACKAGES))
    return Project(rows[0], rows[1], rows[2], model, "share", epochs=4, lr=1e-4, batch_size=16, decays=())


TABLES: dict[str, Callable[[int], Project]] = {name: partial(table, name) for name in real_tables.NAMES}
FROM_SCRATCH = TABLES | {
    "MNIST, 30% wrong": partial(images, "mnist", 0.3),
    "Fashion-MNIST": partial(images, "fashion", 0.0),
    "transformer": transformer,
}
FINE_TUNING: dict[str, Callable[[int], Project]] = {"ResNet-18": resnet, "DistilBERT": distilbert}
