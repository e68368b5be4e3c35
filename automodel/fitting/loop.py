"""The one training loop of trials and imputers. It is plain torch, since a Trainer in a Trainer can hang under DDP."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from itertools import count, tee
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from automodel.estimation.gradients import Gradients, added, future_gradients
from automodel.estimation.learner import PenaltyLearner
from automodel.estimation.options import default_floor
from automodel.estimation.scaling import divided, loss_scale
from automodel.fitting.batches import BatchServer, FutureTargets
from automodel.fitting.fields import call_model
from automodel.fitting.optimizers import fuse
from automodel.fitting.recipe import Recipe
from automodel.fitting.regularizers import Batch
from automodel.fitting.regularizers.mix import Mix
from automodel.fitting.rows import Rows, model_inputs, moved
from automodel.fitting.runtime.loaders import indexed_batches
from automodel.fitting.schedule import ScheduleFollower
from automodel.fitting.tasks import Task
from automodel.imputation.splits import Indices, Split
from automodel.seeds import derive_seed

WEIGHT_TYPES = {"64-true": torch.float64, "16-true": torch.float16, "bf16-true": torch.bfloat16}
AUTOCAST_TYPES = {"16-mixed": torch.float16, "bf16-mixed": torch.bfloat16}
CLIPPERS: dict[str, Any] = {"norm": nn.utils.clip_grad_norm_, "value": nn.utils.clip_grad_value_}
REPORT_EVERY = 100  # steps


@dataclass(frozen=True)
class Trial(Split):
    """One fit: its rows, how it trains, its regularisers, and the posterior if labels are in doubt."""

    recipe: Recipe
    mix: Mix
    posterior: FutureTargets | None = None


class Fit:
    """Algorithm 4, on the trial's `current` rows. It never waits for the device."""

    def __init__(self, model: nn.Module, task: Task, rows: Rows, trial: Trial, num_workers: int = 0) -> None:
        recipe = trial.recipe
        self.model = model.to(WEIGHT_TYPES[recipe.precision]) if recipe.precision in WEIGHT_TYPES else model
        self._task, self._rows, self._trial, self._num_workers = task, rows, trial, num_workers
        self._device, epoch_steps = next(model.parameters()).device, recipe.epoch_steps(len(trial.current))
        self._optimizer, self._go_to = recipe.optimizer.start(model, recipe.steps, epoch_steps)
        fuse(self._optimizer, model)
        self._scaler = torch.amp.GradScaler(self._device.type, enabled=recipe.precision == "16-mixed")
        self._server = BatchServer(trial.mix, task, trial.posterior, recipe.soft, self._device)
        penalised = [item for name, item in model.named_parameters() if name in recipe.penalised]
        self.learner = PenaltyLearner(penalised or model.parameters(), recipe.penalty, recipe.steps, epoch_steps)
        self.learner.paired = recipe.paired and trial.mix.sets_penalty
        if recipe.penalty.floor is None:
            self.learner.floor_height = default_floor(recipe.penalty.penalty, task.default_floor)
        trial.mix.on_learner(self.learner)

    def run(self) -> Iterator[float]:
        """Train, and yield the share that is done now and then."""
        trial, steps, schedule = self._trial, self._trial.recipe.steps, ScheduleFollower()
        current, future = self._batches(trial.current, "current"), self._batches(trial.future, "future")
        with trial.mix.on_model(self.model.train(), self._server.clock):
            for step in range(steps):
                self._server.clock.progress = step / steps
                self._go_to(step)
                if self.learner.wants_future:
                    self.learner.lr_scale = schedule.scale(self._optimizer)
                self._step(current, future)
                if (step + 1) % REPORT_EVERY == 0 or step + 1 == steps:
                    yield (step + 1) / steps

    def outputs(self, inputs: Any) -> Tensor:
        """The model's, in the recipe's precision."""
        dtype = AUTOCAST_TYPES.get(self._trial.recipe.precision)
        autocast: AbstractContextManager[Any] = torch.autocast(self._device.type, dtype) if dtype else nullcontext()
        with autocast:
            outputs = call_model(self.model, model_inputs(inputs, self.model))
        return outputs.float() if dtype else outputs

    def _step(self, current: Iterator[Batch], future: Iterator[Batch]) -> None:
        recipe, learner, scaler = self._trial.recipe, self.learner, self._scaler
        self._optimizer.zero_grad()
        future_gradient: Gradients | None = None
        for _ in range(recipe.accumulated):
            future_gradient = added(future_gradient, self._backward(next(current), future))
        if scaler.is_enabled():
            scaler.unscale_(self._optimizer)
            future_gradient = future_gradient and divided(future_gradient, loss_scale(scaler, learner.parameters[0]))
        if learner.wants_future and future_gradient is None:
            future_gradient = [None if item.grad is None else item.grad.clone() for item in learner.parameters]
        learner.finish_step(future_gradient)
        self._trial.mix.on_gradients(self.model)
        if recipe.clipping is not None:
            CLIPPERS[recipe.clipping[0]](self.model.parameters(), recipe.clipping[1])
        scaler.step(self._optimizer)
        scaler.update()

    def _backward(self, batch: Batch, future: Iterator[Batch]) -> Gradients | None:
        """Adds to the current gradient. Returns the future one, unless that is not due or equals the current one."""
        learner, outputs = self.learner, self.outputs(batch.inputs)
        is_due = learner.wants_future and (batch.future is not None or not learner.paired)
        loss = self._loss(outputs, batch.targets)
        if learner.wants_future:
            learner.note_loss(loss)
        loss.backward(retain_graph=is_due and learner.paired)
        if not is_due:
            return None
        if not learner.paired:
            batch = next(future)
            outputs = self.outputs(batch.inputs)
        targets = batch.targets if batch.future is None else batch.future
        return future_gradients(self._loss(outputs, targets), learner.parameters)

    def _loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        loss = self._task.objective(outputs, moved(targets, self._device))
        accumulated = self._trial.recipe.accumulated
        return self._scaler.scale(loss if accumulated == 1 else loss / accumulated)

    def _batches(self, rows: Indices, stream: str) -> Iterator[Batch]:
        """Pass after pass, in full batches. Every candidate gets the same ones."""
        trial, seed = self._trial, derive_seed(self._trial.seed, stream)
        size, rng = min(trial.recipe.batch_size, len(trial.current), len(trial.future)), np.random.default_rng(seed)
        passes = (self._rows.epoch(rows, rng)[: len(rows) // size * size].reshape(-1, size) for _ in count())
        places, wanted = tee(batch for one in passes for batch in one)
        batches = indexed_batches(self._rows, wanted, self._num_workers)
        for index, (place, (inputs, targets)) in enumerate(zip(places, batches, strict=True)):
            yield self._server.serve(inputs, targets, torch.from_numpy(place), derive_seed(seed, index))
