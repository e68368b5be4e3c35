"""A network as an imputer. It is fitted in a plain loop, since a Trainer inside a Trainer can hang under DDP."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from itertools import count, islice
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from automodel.defaults import IMPUTER
from automodel.errors import DivergenceError, InputError, check_choice, check_integer
from automodel.estimation.options import Options, default_floor
from automodel.estimation.regularizer import Regularizer
from automodel.imputation.execution.cache import Fold
from automodel.imputation.predictive import Categorical, Gaussian, Predictive
from automodel.imputation.splits import Indices, Split
from automodel.networks.callback.isolation import forked_randomness
from automodel.networks.callback.selection import is_matrix
from automodel.networks.rows import Rows, model_inputs
from automodel.networks.runtime.loaders import indexed_batches
from automodel.networks.runtime.placement import Placement
from automodel.networks.schedule import Schedule
from automodel.networks.tasks import Classification, Task, make_task
from automodel.seeds import derive_seed

PREDICTION_BATCH = 256
WEIGHTS = "weights/"  # before the names of a kept imputer's tensors
EPOCH_SHARE, LEAST_STEPS = 0.3, 300


@dataclass(frozen=True)
class ImputerSettings:
    """How each imputer is trained. Without `epochs` it gets a share of the final fit's, or more on small data."""

    epochs: int | None = IMPUTER["epochs"]
    lr: float = IMPUTER["lr"]
    momentum: float = IMPUTER["momentum"]
    lr_decay: float | None = IMPUTER["lr_decay"]
    penalty: str = IMPUTER["penalty"]
    per: str = IMPUTER["per"]
    rule: str = IMPUTER["rule"]
    every: int = IMPUTER["every"]
    strength_lr: float | None = IMPUTER["strength_lr"]
    initial_strength: float = IMPUTER["initial_strength"]
    floor: float | None = IMPUTER["floor"]
    biases: bool = IMPUTER["biases"]

    def __post_init__(self) -> None:
        if self.epochs is not None:
            check_integer("The imputers' epochs", self.epochs, 1)
        self.schedule()
        Options(**self.regularizer_options())

    @classmethod
    def from_mapping(cls, settings: Mapping[str, Any]) -> Self:
        for key in settings:
            check_choice("imputer key", key, [field.name for field in fields(cls)])
        return cls(**settings)

    def schedule(self) -> Schedule:
        return Schedule(self.lr, self.momentum, self.lr_decay)

    def regularizer_options(self) -> dict[str, Any]:
        names = ("penalty", "per", "rule", "every", "initial_strength", "floor")
        return {"lr": self.strength_lr, **{name: getattr(self, name) for name in names}}

    def for_run(self, task: str, epochs: int, steps_per_epoch: float) -> Self:
        """With the blanks filled in, for a final fit of `epochs`, and imputers whose epochs have this many steps."""
        floor = (default_floor(self.penalty, task == "regression") or None) if self.floor is None else self.floor
        enough = min(epochs, math.ceil(LEAST_STEPS / max(steps_per_epoch, 1)))
        return replace(self, floor=floor, epochs=self.epochs or max(enough, math.ceil(EPOCH_SHARE * epochs)))


@dataclass(frozen=True)
class NetworkImputer:
    rows: Rows
    model_fn: Callable[[], nn.Module]
    task: str
    settings: ImputerSettings
    batch_size: int
    placement: Placement
    num_workers: int = 0
    on_epoch: Callable[[float], None] | None = None  # called with the share of one fit that is done
    keep_weights: bool = False

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "on_epoch": None}  # The progress bar stays behind.

    def __call__(self, split: Split) -> Fold:
        with self.placement.entered() as device:
            return replace(self, rows=self.rows.on(device))._fit(split, device)

    def _fit(self, split: Split, device: torch.device) -> Fold:
        # The caller may be inside `trainer.test`, or `torch.no_grad`.
        with forked_randomness(split.seed, device), torch.inference_mode(False), torch.enable_grad():
            model, task = self.model_fn().to(device), make_task(self.task)
            task.adapt(self.rows.targets[split.future])
            for done in self.train(model, task, split):
                if not torch.stack([parameter.isfinite().all() for parameter in model.parameters()]).all():
                    raise DivergenceError(
                        "An imputer's loss turned NaN or infinite. Lower the imputers' learning rate "
                        f"(now {self.settings.lr:g}), or standardise the inputs. The finished folds are kept."
                    )
                if self.on_epoch is not None:
                    self.on_epoch(done)
            predictive = self._predictive(model.eval(), task, split)
        if not self.keep_weights:
            return Fold(predictive)
        kept = {f"{WEIGHTS}{name}": tensor.cpu().numpy() for name, tensor in model.state_dict().items()}
        scale = {"scale": predictive.scale[0]} if isinstance(predictive, Gaussian) else {}
        return Fold(predictive, {**kept, **{name: np.array(value) for name, value in (task.units() | scale).items()}})

    def train(self, model: nn.Module, task: Task, split: Split) -> Iterator[float]:
        """Algorithm 4. It yields after each epoch, and never waits for the device."""
        settings, size = self.settings, min(self.batch_size, len(split.current), len(split.future))
        steps_per_epoch = len(split.current) // size
        epochs = settings.epochs
        assert epochs is not None
        optimizer, scheduler = settings.schedule().build(model.parameters(), epochs * steps_per_epoch, steps_per_epoch)
        penalised = [item for name, item in model.named_parameters() if settings.biases or is_matrix(name, item)]
        regularizer = Regularizer(
            penalised or model.parameters(),
            **settings.regularizer_options(),
            total_steps=epochs * steps_per_epoch,
            epoch_steps=steps_per_epoch,
        )
        current = self._batches(split.current, size, derive_seed(split.seed, "current"))
        future = self._batches(split.future, size, derive_seed(split.seed, "future"))

        device = next(model.parameters()).device

        def loss(batch: tuple[Any, Tensor]) -> Tensor:
            return task.loss(model(model_inputs(batch[0], model)), batch[1].to(device, non_blocking=True))

        model.train()
        for epoch in range(epochs):
            for batch in islice(current, steps_per_epoch):
                optimizer.zero_grad()
                loss(batch).backward()
                regularizer.lr_scale = optimizer.param_groups[0]["lr"] / settings.lr
                regularizer.step(lambda: loss(next(future)))
                optimizer.step()
                scheduler.step()
            yield (epoch + 1) / epochs

    def _batches(self, rows: Indices, size: int, seed: int) -> Iterator[Any]:
        rng = np.random.default_rng(seed)
        passes = (rng.permutation(rows)[: len(rows) // size * size].reshape(-1, size) for _ in count())
        return iter(indexed_batches(self.rows, (row.tolist() for one in passes for row in one), self.num_workers))

    def _predictive(self, model: nn.Module, task: Task, split: Split) -> Predictive:
        predictions = self._predict(model, task, split.held_out)
        if isinstance(task, Classification):
            return Categorical(predictions.float().numpy())
        # A network can fit its own rows exactly, so the noise is read from those that the resampling left out.
        judged = split.unseen
        errors = self._predict(model, task, judged) - self.rows.targets[judged].reshape(-1).cpu().double()
        return Gaussian.from_errors(predictions.double().numpy(), errors.numpy())

    @torch.no_grad()
    def _predict(self, model: nn.Module, task: Task, rows: Indices) -> Tensor:
        size = max(self.batch_size, PREDICTION_BATCH)
        chunks = [rows[start : start + size].tolist() for start in range(0, len(rows), size)]
        batches = indexed_batches(self.rows, chunks, self.num_workers)
        return torch.cat([task.predict(model(model_inputs(inputs, model))) for inputs, _ in batches]).cpu()


def fresh_model(model_fn: Callable[[], nn.Module]) -> nn.Module:
    """A model made under a fixed seed, once it is clear that `model_fn` shares no trainable weight between calls."""
    with forked_randomness(0):
        model, other = model_fn(), model_fn()
    if not isinstance(model, nn.Module) or not any(parameter.requires_grad for parameter in model.parameters()):
        raise InputError(f"model_fn must return an nn.Module with trainable weights; it returned {model!r:.80}.")
    if {id(item) for item in model.parameters() if item.requires_grad} & set(map(id, other.parameters())):
        raise InputError(
            "model_fn returned the same weights twice, so one imputer would carry its rows into the next. "
            "Build a new model on each call, or return copy.deepcopy(model)."
        )
    return model
