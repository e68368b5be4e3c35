"""The settings of a single network's run: its recipe and its imputation."""

from dataclasses import dataclass
from typing import Any


@dataclass
class Warmup:
    """The paper's first phase, whose future is the data itself."""

    epochs: int
    lr: float
    lr_decay: float | None
    strength_lr: float | None


@dataclass
class Recipe:
    """How the final model is trained."""

    name: str
    batch_size: int
    epochs: int | None
    lr: float
    momentum: float
    lr_decay: float | None
    biases: bool
    every: int
    strength_lr: float | None
    initial_strength: float
    floor: float | None
    warmup: Warmup | None


@dataclass
class ImputationConfig:
    """The arguments of `AMDataModule`."""

    rounds: int
    folds: int
    ratios: list[float] | None
    future: str
    regularizers: dict[str, Any]
    future_weight: float | None
    multiples: list[float] | None
    inputs: str
    bootstrap: bool
    cache_dir: str | None
    n_jobs: int
    scheduler: str | None
    model: dict[str, Any]
    imputer: dict[str, Any]
