"""Reading from a Trainer and its module how the final fit will train, so that trials can do the same."""

import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from automodel.estimation.options import Options
from automodel.fitting.loop import AUTOCAST_TYPES, WEIGHT_TYPES
from automodel.fitting.optimizers import CopiedOptimizer
from automodel.fitting.parameters import Predicate, counterpart, is_anything, is_matrix, named_parameters
from automodel.fitting.randomness import forked_randomness
from automodel.fitting.recipe import Recipe
from automodel.fitting.schedule import Schedule, default_epochs
from automodel.integrations.lightning.protocols import LearnsPenalty, ReadsSoftTargets

log = logging.getLogger(__name__)

IN_ITS_PLACE = f"SGD at a learning rate of {Schedule.lr:g}, with momentum and a cosine schedule"


def read_recipe(trainer: Any, model: nn.Module, rows: int, batch_size: int, biases: bool | None) -> Recipe:
    """For trials of `model`, and without a trainer `AMModule`'s default. `biases` overrides what is penalised."""
    module = None if trainer is None else trainer.lightning_module
    learners = [item for item in trainer.callbacks if isinstance(item, LearnsPenalty)] if module is not None else []
    options, predicate = learners[0].penalty_settings() if learners else (Options(), is_matrix)
    predicate = predicate if biases is None else is_anything if biases else is_matrix
    steps = default_epochs(rows, batch_size) * max(1, rows // batch_size)
    recipe = Recipe(steps, batch_size, penalty=options, penalised=_penalised(model, module, predicate))
    if module is None:
        return recipe
    epoch_steps = _epoch_steps(trainer, rows, batch_size)
    limits = [limit for limit in (trainer.max_steps, (trainer.max_epochs or 0) * epoch_steps) if limit > 0]
    steps, precision = min(limits, default=steps), trainer.precision
    if precision not in ("32-true", *WEIGHT_TYPES, *AUTOCAST_TYPES):
        _say(trainer, f"Trials cannot use precision={precision!r}, and use single precision in its place.")
    clipping = "value" if trainer.gradient_clip_algorithm == "value" else "norm", trainer.gradient_clip_val
    return replace(
        recipe,
        steps=steps,
        accumulated=trainer.accumulate_grad_batches * trainer.world_size,
        optimizer=_optimizer(trainer, model, steps, epoch_steps),
        precision=precision,
        clipping=clipping if trainer.gradient_clip_val else None,
        soft=isinstance(module, ReadsSoftTargets) and module.reads_soft_targets(),
    )


def _penalised(model: nn.Module, module: nn.Module | None, predicate: Predicate) -> tuple[str, ...]:
    """A user's predicate knows the names that parameters have in their module."""
    theirs = {} if module is None else named_parameters(module)
    return tuple(name for name, item in model.named_parameters() if predicate(counterpart(name, theirs) or name, item))


def _epoch_steps(trainer: Any, rows: int, batch_size: int) -> int:
    """The trainer's own count would start its loader before a checkpoint has told it the epoch."""
    batches, limit = max(1, math.ceil(rows / trainer.world_size) // batch_size), trainer.limit_train_batches
    batches = min(batches, limit) if isinstance(limit, int) else int(batches * limit)
    return max(1, math.ceil(batches / trainer.accumulate_grad_batches))


def _optimizer(trainer: Any, model: nn.Module, steps: int, epoch_steps: int) -> CopiedOptimizer | Schedule:
    module = trainer.lightning_module
    try:
        with forked_randomness(0), torch.inference_mode(False):
            configured = list(_flattened(module.configure_optimizers()))
        (optimizer,) = (item for item in configured if isinstance(item, Optimizer))
        schedulers = []
        for config in (item for item in configured if isinstance(item, Mapping)):
            scheduler, interval = config["scheduler"], 1 if config.get("interval") == "step" else epoch_steps
            if isinstance(scheduler, LRScheduler) and not isinstance(scheduler, ReduceLROnPlateau):
                schedulers.append((scheduler, interval * config.get("frequency", 1)))
            else:
                _say(trainer, f"Trials cannot follow {type(scheduler).__name__}, and keep a constant learning rate.")
        copied = CopiedOptimizer.record(optimizer, schedulers, steps, module, model)
        copied.start(model, steps, epoch_steps)
    except Exception as error:  # It is the user's code, run early. If it is at fault, the Trainer's own call says so.
        _say(trainer, f"Trials cannot copy the module's optimizer ({error!r}), and use {IN_ITS_PLACE} in its place.")
        return Schedule()
    return copied


def _flattened(configured: Any) -> Iterator[Any]:
    """The optimizers, and a dict for each scheduler, from any of the forms that `configure_optimizers` may return."""
    if isinstance(configured, Mapping) and "optimizer" in configured:
        configured = [configured["optimizer"], configured.get("lr_scheduler")]
    if isinstance(configured, list | tuple):
        for part in configured:
            yield from _flattened(part)
    elif configured is not None:
        yield configured if isinstance(configured, Optimizer | Mapping) else {"scheduler": configured}


def _say(trainer: Any, message: str) -> None:
    if trainer.is_global_zero:
        log.warning(message)
