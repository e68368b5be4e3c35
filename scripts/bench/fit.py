"""One fit of one method, under a real Trainer, and its scores."""

import math
import time
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import lightning.pytorch as L
import torch
from torch import nn
from torch.utils.data import TensorDataset

from automodel import AMCallback, AMDataModule, AMModule
from automodel.data.splits import DataSplits
from automodel.errors import DivergenceError
from automodel.fitting.regularizers.augmentation import Augmentation, Generation
from automodel.fitting.schedule import default_epochs
from automodel.fitting.tasks import make_task
from automodel.integrations.lightning.baselines import FixedPenalty, KeepBestEpoch
from automodel.integrations.lightning.plain_data import PlainDataModule
from automodel.integrations.lightning.plain_module import PlainModule
from automodel.seeds import derive_seed
from scripts.bench.peers import Constraint, EarlyLearning, OwnModule
from scripts.bench.tasks import ADAM_STEPS, Task
from scripts.process import QUIET, prepare_process

VALIDATION_SHARE = 1 / 6
VALIDATING = ("early_stopping", "callback")  # They train on the other five sixths.
OURS: dict[str, dict[str, Any]] = {"am": {}, "am_observed": {"inputs": "observed"}}


def fit(
    task: Task,
    method: str,
    value: float | None,
    seed: int,
    *,
    judge: str = "test",
    generation: Generation | None = None,
    data_options: dict[str, Any] | None = None,
    step_options: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Scores on the "test" rows, the "val" rows, or a "held out" sixth of the training rows, which it never sees."""
    prepare_process()
    splits = task.load(seed)
    rows, judged = len(splits.train), splits.val if judge == "val" else splits.test
    epochs = task.epochs or default_epochs(rows, task.batch_size)
    if task.adam:
        epochs = round(ADAM_STEPS / (rows // task.batch_size))
    if judge == "held out":
        splits = _hold_out(splits, seed)
        judged = splits.val
    splits = _hold_out(splits, seed) if method in VALIDATING else replace(splits, val=None)

    torch.manual_seed(derive_seed(seed, "model"))
    model_fn = partial(task.model, splits.input_shape, splits.classes)
    model = model_fn(dropout=value) if method == "dropout" else model_fn()
    module = _module(task, splits, model, method, value, generation)
    callbacks = _callbacks(task, splits, method, value, step_options or {})
    trainer = L.Trainer(accelerator="cpu", max_epochs=epochs, callbacks=callbacks, num_sanity_val_steps=0, **QUIET)
    train, options = splits.train, {"batch_size": task.batch_size, "seed": seed}
    if method == "elr":
        train = TensorDataset(train.tensors[0], torch.arange(len(train)))
    if method in OURS:
        data = AMDataModule(train, model_fn, task=splits.task, **options, **OURS[method] | (data_options or {}))
    else:
        data = PlainDataModule(train, splits.val, **options)

    start = time.process_time()
    try:
        trainer.fit(module, datamodule=data)
    except DivergenceError:
        return dict.fromkeys(("error", "loss", "seconds"), math.inf)
    found = {"seconds": time.process_time() - start} | _scores(module.eval(), judged, root=task.adam)
    if isinstance(data, AMDataModule):
        found |= {name: asdict(choice) for name, choice in data.choices.items() if choice.held_out_loss}
        found |= {"noise_rate": data.imputation.noise_rate, "generation": _generation(data)}
    return found


def _generation(data: AMDataModule) -> dict[str, Any]:
    chosen = data.guidance().mix.setting_of(Augmentation) or Generation()
    return {"warp": chosen.warp, "crop": chosen.crop, "mirror": chosen.mirror}


def _hold_out(splits: DataSplits, seed: int) -> DataSplits:
    return splits.hold_out(round(VALIDATION_SHARE * len(splits.train)), seed)


def _module(
    task: Task, splits: DataSplits, model: nn.Module, method: str, value: Any, generation: Generation | None
) -> PlainModule:
    decay = (value if method == "l2" else 0.0) if task.adam else None
    if method == "elr":
        return EarlyLearning(model, decay, splits.train.tensors[1], value)
    if method in OURS and not task.adam:
        return AMModule(model, splits.task)
    return OwnModule(model, splits.task, decay, generation)


def _callbacks(task: Task, splits: DataSplits, method: str, value: Any, options: dict[str, Any]) -> list[L.Callback]:
    if method in OURS or method == "callback":
        return [AMCallback(**options)]
    if method in ("l1", "l2", "l2_generated") and not task.adam:
        return [FixedPenalty(method[:2], value)]
    if method == "early_stopping":
        return [KeepBestEpoch("val_error" if splits.classes > 1 else "val_rmse")]
    return [Constraint(value)] if method == "cpr" else []


@torch.no_grad()
def _scores(module: PlainModule, rows: Any, root: bool) -> dict[str, Any]:
    """The error is the percentage of wrong classes, or the mean squared error, or with `root` its root."""
    inputs, targets = rows.tensors
    predictions = torch.cat([module.predict_step(part) for part in inputs.split(250)]).double().numpy()
    scores = make_task(module.task).scores
    found = scores(predictions, targets.numpy())
    if "error" in found:
        rare = targets == targets.bincount().argmin()
        recall = 1 - scores(predictions[rare], targets[rare].numpy())["error"] if rare.any() else None
        return {"error": 100 * found["error"], "loss": found["loss"], "rare_recall": recall}
    return {"error": found["rmse"] ** (1 if root else 2), "loss": found["rmse"] ** 2}
