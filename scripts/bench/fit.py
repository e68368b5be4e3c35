"""One fit of one method, under a real Trainer, and its scores."""

import math
import time
from functools import partial
from typing import Any

import lightning.pytorch as L
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

from automodel import AMCallback, AMDataModule, AMModule
from automodel.data.splits import DataSplits
from automodel.errors import DivergenceError
from automodel.networks.baselines import FixedPenalty, KeepBestEpoch
from automodel.networks.callback.selection import is_matrix
from automodel.networks.plain_data import PlainDataModule
from automodel.networks.plain_module import PlainModule
from automodel.networks.schedule import default_epochs
from automodel.seeds import derive_seed
from scripts.bench.tasks import Task
from scripts.process import QUIET, prepare_process

VALIDATION_SHARE = 1 / 6
CALIBRATION_BINS = 10
MONITORS = {"classification": "val_error", "regression": "val_rmse", "language": "val_loss"}


def fit(
    task: Task,
    method: str,
    value: float | None,
    seed: int,
    *,
    validate: bool = False,
    data_options: dict[str, Any] | None = None,
    step_options: dict[str, Any] | None = None,
) -> dict[str, float]:
    """Scores on the test rows, or with `validate` on a sixth of the training rows, which the fit then never sees."""
    prepare_process()
    splits = task.load(seed)
    epochs = task.epochs or default_epochs(len(splits.train), task.batch_size)
    judged = splits.test
    if validate:
        splits = _hold_out(splits, seed)
        judged, splits = splits.val, DataSplits(splits.train, splits.test, splits.classes)
    if method in ("early_stopping", "held_out"):
        splits = _hold_out(splits, seed)

    torch.manual_seed(derive_seed(seed, "model"))
    model_fn = partial(task.model, splits.input_shape, splits.classes)
    module = _module(task, model_fn(dropout=value) if method == "dropout" else model_fn(), method, value)
    callbacks = _callbacks(task, method, value, splits, step_options or {})
    trainer = L.Trainer(accelerator="cpu", max_epochs=epochs, callbacks=callbacks, num_sanity_val_steps=0, **QUIET)
    val = splits.val if method == "early_stopping" else None
    loaders: dict[str, Any]
    if task.kind == "language":
        train = DataLoader(splits.train, task.batch_size, shuffle=True, drop_last=True)
        loaders = {"train_dataloaders": train, "val_dataloaders": val and DataLoader(val, 256)}
    elif method == "am":
        options = {"task": task.kind, "batch_size": task.batch_size, "seed": seed, **(data_options or {})}
        loaders = {"datamodule": AMDataModule(splits.train, model_fn, **options)}
    else:
        loaders = {"datamodule": PlainDataModule(splits.train, val, batch_size=task.batch_size, seed=seed)}

    start = time.process_time()
    try:
        trainer.fit(module, **loaders)
    except DivergenceError:
        return dict.fromkeys(("error", "loss", "calibration", "seconds"), math.inf)
    seconds = time.process_time() - start
    return {**_scores(task, module.eval(), judged), "seconds": seconds}


def _hold_out(splits: DataSplits, seed: int) -> DataSplits:
    return splits.hold_out(round(VALIDATION_SHARE * len(splits.train)), seed)


def _module(task: Task, model: nn.Module, method: str, value: float | None) -> PlainModule:
    rate = {} if task.lr is None else {"lr": task.lr}
    if task.kind == "language":
        return _AdamWModule(model, decay=value if method == "l2" and value else 0.0, **rate)
    return (AMModule if method == "am" else PlainModule)(model, task.kind, **rate)


def _callbacks(task: Task, method: str, value: Any, splits: DataSplits, options: dict[str, Any]) -> list[L.Callback]:
    if method in ("am", "callback"):
        return [AMCallback(**options)]
    if method == "held_out":
        return [AMCallback(DataLoader(splits.val, task.batch_size, shuffle=True), **options)]
    if method == "l1" or (method == "l2" and task.kind != "language"):
        return [FixedPenalty(method, value)]
    if method == "early_stopping":
        return [KeepBestEpoch(MONITORS[task.kind])]
    return [_Constraint(value)] if method == "cpr" else []


class _AdamWModule(PlainModule):
    """The package's schedule on AdamW, whose decay takes the place of L2."""

    def __init__(self, model: nn.Module, decay: float, lr: float) -> None:
        super().__init__(model, lr=lr)
        self.decay = decay

    def configure_optimizers(self) -> Any:
        config: Any = super().configure_optimizers()
        groups = [
            {"params": [item for name, item in self.named_parameters() if is_matrix(name, item) == decayed]}
            | {"weight_decay": self.decay * decayed}
            for decayed in (True, False)
        ]
        optimizer = torch.optim.AdamW(groups, self._schedule.lr)
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, config["lr_scheduler"]["scheduler"].lr_lambdas[0])
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


class _Constraint(L.Callback):
    """Constrained Parameter Regularization (Franke et al. 2024), which bounds each tensor at its norm after `share`
    of the run. Version 0.2 of `pytorch-cpr` is the last that works beside any optimizer."""

    def __init__(self, share: float) -> None:
        self.share = share

    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        from pytorch_cpr import CPR

        matrices = [item for name, item in pl_module.named_parameters() if is_matrix(name, item)]
        holder = torch.optim.SGD([{"params": matrices, "apply_cpr": True}])
        self.constraint = CPR(holder, kappa_init_param=round(self.share * trainer.estimated_stepping_batches))

    def on_train_batch_end(self, *args: Any) -> None:
        self.constraint.apply_cpr(self.constraint.param_groups[0])


@torch.no_grad()
def _scores(task: Task, module: PlainModule, rows: TensorDataset) -> dict[str, float]:
    inputs, targets = rows.tensors
    outputs, targets = torch.cat([module(part) for part in inputs.split(250)]), targets.reshape(-1)
    if task.kind == "regression":
        error = float(functional.mse_loss(outputs.reshape(-1), targets))
        return {"error": error, "loss": error, "calibration": calibration_error(outputs.reshape(-1), targets)}
    loss = float(functional.cross_entropy(outputs, targets))
    confidence, predicted = outputs.softmax(dim=1).max(dim=1)
    right = (predicted == targets).float()
    error = loss if task.kind == "language" else 100 * float(1 - right.mean())
    return {"error": error, "loss": loss, "calibration": calibration_error(confidence, right)}


def calibration_error(predicted: Tensor, observed: Tensor) -> float:
    """The mean gap between what is predicted and what happens, over ten equal bins of the prediction."""
    bins = (predicted - observed)[predicted.argsort()].tensor_split(CALIBRATION_BINS)
    return float(sum(gaps.sum().abs() for gaps in bins) / len(predicted))
