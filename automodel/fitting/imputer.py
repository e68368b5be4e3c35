"""A network as an imputer. It is fitted in a plain loop, since a Trainer inside a Trainer can hang under DDP."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from itertools import count, islice
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR

from automodel.arrays import Array
from automodel.defaults import IMPUTER
from automodel.errors import DivergenceError, InputError, check_choice, check_integer
from automodel.estimation.gradients import future_gradients
from automodel.estimation.learner import PenaltyLearner
from automodel.estimation.options import Options, default_floor
from automodel.fitting.generated import Generation, Transform
from automodel.fitting.old_choice import prediction_distance
from automodel.fitting.parameters import is_matrix
from automodel.fitting.randomness import forked_randomness
from automodel.fitting.rows import Rows, model_inputs, moved
from automodel.fitting.runtime.loaders import indexed_batches
from automodel.fitting.runtime.placement import Placement
from automodel.fitting.schedule import Schedule
from automodel.fitting.tasks import Classification, Task, make_task
from automodel.imputation.execution.cache import Fold
from automodel.imputation.predictive import Categorical, Gaussian, Predictive
from automodel.imputation.record import WEIGHTS
from automodel.imputation.splits import Indices, Split
from automodel.seeds import derive_seed

PREDICTION_BATCH = 256
MOVED, MIRRORED = "moved", "mirrored"
ADAM_LR = 5e-3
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
        self.options()

    @classmethod
    def from_mapping(cls, settings: Mapping[str, Any]) -> Self:
        """From a user's changes to the defaults."""
        for key in settings:
            check_choice("imputer key", key, [item.name for item in fields(cls)])
        return cls(**settings)

    def schedule(self) -> Schedule:
        """The weights' optimizer and learning rate."""
        return Schedule(self.lr, self.momentum, self.lr_decay)

    def options(self) -> Options:
        """How λ is learned."""
        names = ("penalty", "per", "rule", "every", "initial_strength", "floor")
        return Options(lr=self.strength_lr, **{name: getattr(self, name) for name in names})

    def for_run(self, task: str, epochs: int, steps_per_epoch: float) -> Self:
        """With the blanks filled in, for a final fit of `epochs`, and imputers whose epochs have this many steps."""
        floor = (default_floor(self.penalty, task == "regression") or None) if self.floor is None else self.floor
        enough = min(epochs, math.ceil(LEAST_STEPS / max(steps_per_epoch, 1)))
        return replace(self, floor=floor, epochs=self.epochs or max(enough, math.ceil(EPOCH_SHARE * epochs)))


@dataclass(frozen=True)
class Trial(Split):
    """A split, with a candidate way to regularise its imputer.

    `multiple` scales the default penalty with its floor; None leaves the penalty as the settings have it. `epochs`
    replaces theirs, and `adam` their SGD. With `measured_warps`, the fold keeps how far each moves its
    predictions, and its predictions for mirror images.
    """

    multiple: float | None = None
    generation: Generation = field(default_factory=Generation)
    adam: bool = False
    epochs: int | None = None
    measured_warps: tuple[float, ...] = ()

    @classmethod
    def of(cls, split: Split, **changes: Any) -> Self:
        """The same rows and seed, with these changes."""
        return cls(**vars(split) | changes)

    def adjust(self, settings: ImputerSettings) -> ImputerSettings:
        """The settings that this candidate is fitted with."""
        if self.multiple is not None:
            settings = replace(settings, penalty="l1", floor=1.0, strength_lr=None, initial_strength=0.0)
        return replace(settings, epochs=self.epochs or settings.epochs)


@dataclass(frozen=True)
class NetworkImputer:
    """Fits a new network to a split, and predicts its held-out rows."""

    rows: Rows
    model_fn: Callable[[], nn.Module]
    task: str
    settings: ImputerSettings
    batch_size: int
    placement: Placement
    num_workers: int = 0
    on_epoch: Callable[[float], None] | None = None  # called with the share of one fit that is done
    keep_weights: bool = False
    transform: Transform | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "on_epoch": None}  # The progress bar stays behind.

    def __call__(self, split: Split) -> Fold:
        with self.placement.entered() as device:
            # A pool's or a cluster's worker cannot start processes of its own.
            workers = self.num_workers if self.placement.is_callers_process() else 0
            return replace(self, rows=self.rows.on(device), num_workers=workers)._fit(Trial.of(split), device)

    def _fit(self, split: Trial, device: torch.device) -> Fold:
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
            if split.measured_warps:
                return Fold(predictive, self._responses(model, task, split))
        if not self.keep_weights:
            return Fold(predictive)
        kept = {f"{WEIGHTS}{name}": tensor.cpu().numpy() for name, tensor in model.state_dict().items()}
        scale = {"scale": predictive.scale[0]} if isinstance(predictive, Gaussian) else {}
        return Fold(predictive, {**kept, **{name: np.array(value) for name, value in (task.units() | scale).items()}})

    def train(self, model: nn.Module, task: Task, split: Split) -> Iterator[float]:
        """Algorithm 4. It yields after each epoch, and never waits for the device."""
        trial = Trial.of(split)
        settings, size = trial.adjust(self.settings), min(self.batch_size, len(split.current), len(split.future))
        steps_per_epoch = len(split.current) // size
        epochs = settings.epochs
        assert epochs is not None
        optimizer: torch.optim.Optimizer
        optimizer, scheduler = settings.schedule().build(model.parameters(), epochs * steps_per_epoch, steps_per_epoch)
        if trial.adam:
            optimizer = torch.optim.Adam(model.parameters(), ADAM_LR, fused=next(model.parameters()).is_cpu or None)
            scheduler = LambdaLR(optimizer, scheduler.lr_lambdas[0])
        penalised = [item for name, item in model.named_parameters() if settings.biases or is_matrix(name, item)]
        total = epochs * steps_per_epoch
        learner = PenaltyLearner(penalised or model.parameters(), settings.options(), total, steps_per_epoch)
        learner.floor_height = settings.floor or 0.0
        learner.multiple = 1.0 if trial.multiple is None else trial.multiple
        current = self._batches(split.current, size, derive_seed(split.seed, "current"))
        future = self._batches(split.future, size, derive_seed(split.seed, "future"))

        device = next(model.parameters()).device

        def loss(batch: tuple[Any, Tensor], stream: str, step: int) -> Tensor:
            inputs, seed = model_inputs(batch[0], model), derive_seed(split.seed, stream, step)
            inputs = trial.generation.apply(inputs, seed, step / total, self.transform)
            return task.loss(model(inputs), moved(batch[1], device))

        model.train()
        for epoch in range(epochs):
            for step, batch in enumerate(islice(current, steps_per_epoch), epoch * steps_per_epoch):
                optimizer.zero_grad()
                loss(batch, "current", step).backward()
                learner.lr_scale = optimizer.param_groups[0]["lr"] / scheduler.base_lrs[0]
                due = learner.wants_future
                learner.finish_step(
                    future_gradients(loss(next(future), "future", step), learner.parameters) if due else None
                )
                optimizer.step()
                scheduler.step()
            yield (epoch + 1) / epochs

    @torch.no_grad()
    def _responses(self, model: nn.Module, task: Task, trial: Trial) -> dict[str, Array]:
        images = model_inputs(self.rows.__getitems__(trial.held_out[:PREDICTION_BATCH].tolist())[0], model)
        changed = [
            images,
            images.flip(-1),
            *(Generation(size).apply(images, trial.seed) for size in trial.measured_warps),
        ]
        observed, mirrored, *warped = (task.predict(model(batch)).double().cpu().numpy() for batch in changed)
        return {MOVED: np.array([prediction_distance(observed, other) for other in warped]), MIRRORED: mirrored}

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
