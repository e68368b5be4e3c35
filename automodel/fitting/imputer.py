"""A network as an imputer: it is fitted to some rows, and predicts the others. A trial is one too."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import nn

from automodel.arrays import Array
from automodel.errors import DivergenceError, InputError
from automodel.fitting.loop import Fit, Trial
from automodel.fitting.randomness import forked_randomness
from automodel.fitting.rows import Rows
from automodel.fitting.runtime.loaders import indexed_batches
from automodel.fitting.runtime.placement import Placement
from automodel.fitting.tasks import Task, make_task
from automodel.imputation.execution.cache import Fold
from automodel.imputation.record import WEIGHTS
from automodel.imputation.splits import Indices, Split

PREDICTION_BATCH = 256


@dataclass(frozen=True)
class NetworkImputer:
    """Fits a new network as a `Trial` says, and predicts its held-out rows."""

    rows: Rows
    model_fn: Callable[[], nn.Module]
    task: str
    placement: Placement
    num_workers: int = 0
    keep_weights: bool = False
    on_progress: Callable[[float], None] | None = None  # called with the share of one fit that is done

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "on_progress": None}  # The progress bar stays behind.

    def __call__(self, split: Split) -> Fold:
        assert isinstance(split, Trial)
        with self.placement.entered() as device:
            # A pool's or a cluster's worker cannot start processes of its own.
            workers = self.num_workers if self.placement.is_callers_process() else 0
            return replace(self, rows=self.rows.on(device), num_workers=workers)._fit(split, device)

    def _fit(self, trial: Trial, device: torch.device) -> Fold:
        task = make_task(self.task)
        if not len(self.rows.counted(trial.current)):
            raise InputError("All the rows outside one fold have a weight of 0. Give more rows a positive weight.")
        task.adapt(self.rows.targets[self.rows.counted(trial.future)])
        # The caller may be inside `trainer.test`, or `torch.no_grad`.
        with forked_randomness(trial.seed, device), torch.inference_mode(False), torch.enable_grad():
            fit = Fit(self.model_fn().to(device), task, self.rows, trial, self.num_workers)
            for done in fit.run():
                if not torch.stack([parameter.isfinite().all() for parameter in fit.model.parameters()]).all():
                    raise DivergenceError(
                        "An imputer's loss turned NaN or infinite. Lower the learning rate, which is the final fit's "
                        "unless you gave the imputers one, or standardise the inputs. The finished folds are kept."
                    )
                if self.on_progress is not None:
                    self.on_progress(done)
            fit.model.eval()
            predictions = self._predict(fit, task, trial.held_out)
            # A network can fit its own rows exactly, so the size of its errors is read from rows that it has not seen.
            unseen = np.setdiff1d(trial.future, trial.current)
            judged = unseen if len(unseen) > 1 else trial.held_out
            others = predictions if judged is trial.held_out else self._predict(fit, task, judged)
        predictive = task.predictive(predictions, others, task.as_array(self.rows.targets[judged]))
        if not self.keep_weights:
            return Fold(predictive)
        state = fit.model.float().state_dict()
        kept = {f"{WEIGHTS}{name}": tensor.cpu().numpy() for name, tensor in state.items()}
        scale = {name: values[0] for name, values in predictive.arrays().items() if name == "scale"}
        return Fold(predictive, {**kept, **{name: np.array(value) for name, value in (task.units() | scale).items()}})

    @torch.no_grad()
    def _predict(self, fit: Fit, task: Task, rows: Indices) -> Array:
        chunks = [rows[start : start + PREDICTION_BATCH] for start in range(0, len(rows), PREDICTION_BATCH)]
        batches = indexed_batches(self.rows, chunks, self.num_workers)
        return torch.cat([task.predict(fit.outputs(inputs)) for inputs, _ in batches]).cpu().double().numpy()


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
