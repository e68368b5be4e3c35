"""A network, a task and SGD, with no penalty: the base of `AMModule`, and the baselines' module."""

import math
from typing import Any

import lightning.pytorch as L
import torch
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR
from torchmetrics import MeanMetric

from automodel.errors import DivergenceError, InputError
from automodel.fitting.fields import Fields, as_pair, call_model
from automodel.fitting.randomness import forked_randomness
from automodel.fitting.rows import flat_if_single, model_inputs
from automodel.fitting.schedule import Schedule
from automodel.fitting.tasks import make_task, task_for
from automodel.integrations.lightning.callback.second_pass import second_pass
from automodel.integrations.lightning.plain_data import PlainDataModule
from automodel.integrations.lightning.protocols import NamesTask

CHECK_EVERY = 50  # steps between looks at the loss; each look waits for the device


class PlainModule(L.LightningModule):
    """Trains `model` without a penalty. `AMModule` and the baselines build on it, and so share all the rest."""

    def __init__(
        self,
        model: nn.Module,
        task: str = "classification",
        *,
        lr: float = Schedule.lr,
        momentum: float = Schedule.momentum,
        lr_decay: float | None = Schedule.lr_decay,
    ) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            raise InputError(f"model must be an nn.Module, such as model_fn(); got {type(model).__name__}.")
        self.model, self.task, self._task = model, task, make_task(task)
        self._schedule = Schedule(lr, momentum, lr_decay)
        self._mean_loss, self._mean_error = MeanMetric("disable"), MeanMetric("disable")
        self._recent_losses: list[Tensor] = []
        self.save_hyperparameters({"task": task, "lr": lr, "momentum": momentum, "lr_decay": lr_decay}, logger=False)

    def forward(self, inputs: Any) -> Tensor:
        """Logits, or predictions in the target's own units."""
        return self._task(self._outputs(inputs))

    def target_units(self) -> dict[str, Any]:
        """For regression, the `centre` and `unit` that turn the model's output into a prediction."""
        return self._task.units()

    def _outputs(self, inputs: Any) -> Tensor:
        return call_model(self.model, model_inputs(inputs, self.model))

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        steps = self.trainer.estimated_stepping_batches
        per_epoch = self.trainer.num_training_batches / self.trainer.accumulate_grad_batches
        per_epoch = max(1, math.ceil(per_epoch)) if math.isfinite(per_epoch) else per_epoch
        optimizer, _ = self._schedule.start(self.model, steps, per_epoch)
        scheduler = LambdaLR(optimizer, lambda step: self._schedule.factor(step, steps, per_epoch))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def on_fit_start(self) -> None:
        """Before the sanity check, so that every score that is logged has one name."""
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if isinstance(data, PlainDataModule):
            name = self._fit_task_to(data.targets())
            if isinstance(data, NamesTask) and task_for(data.task, data.targets()) != name:
                raise InputError(f"The module has task={self.task!r} and the datamodule another. Give both the same.")

    def on_train_start(self) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if not self._task.adapted:
            targets = data.counted_targets() if isinstance(data, PlainDataModule) else self._sample_targets()
            self._fit_task_to(targets)
            self._task.adapt(targets)

    def _fit_task_to(self, targets: Tensor) -> str:
        """Only the targets' shape says whether a regression has one number or several."""
        if (name := task_for(self.task, targets)) != self._task.name:
            self._task = make_task(name)
        return name

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any, **more: Any) -> None:
        if (units := state_dict.get(f"{prefix}_task._extra_state")) is not None:
            self._fit_task_to(units)  # They have a column for each target.
        super()._load_from_state_dict(state_dict, prefix, *rest, **more)

    def _sample_targets(self) -> Tensor:
        loader: Any = self.trainer.train_dataloader
        with forked_randomness(0):
            batches = zip(range(100), second_pass(loader), strict=False)
            targets = torch.cat([flat_if_single(as_pair(batch)[1]).cpu() for _, batch in batches])
        return self.trainer.strategy.broadcast(targets)

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        inputs, targets = as_pair(batch)
        return self._task.objective(self._outputs(inputs), targets)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if outputs:
            self._recent_losses.append(outputs["loss"] * self.trainer.accumulate_grad_batches)
        if len(self._recent_losses) >= CHECK_EVERY or self.trainer.is_last_batch:
            self._check_progress()

    def _check_progress(self) -> None:
        """Runs before any checkpoint at the end of an epoch, so that the last good one is not overwritten."""
        if not self._recent_losses:
            return
        loss = torch.stack(self._recent_losses).float().mean()
        self._recent_losses.clear()
        finite = torch.stack([loss.isfinite(), *(item.isfinite().all() for item in self.model.parameters())]).all()
        if not self.trainer.strategy.reduce_boolean_decision(bool(finite)):
            raise DivergenceError(
                f"The loss turned NaN or infinite in epoch {self.current_epoch + 1}. Lower the learning rate (now "
                f"{self._schedule.lr:g}), set the Trainer's gradient_clip_val, or standardise the inputs. "
                "The checkpoint of the last finished epoch, if there is one, is untouched."
            )
        self.log("train_loss", loss, prog_bar=True, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)

    def validation_step(self, batch: Any, batch_idx: int = 0) -> None:
        self._evaluate(batch)

    def test_step(self, batch: Any, batch_idx: int = 0) -> None:
        self._evaluate(batch)

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """Probabilities, or numbers. A batch may be x, (x,), (x, y) or a dict."""
        inputs = batch[0] if isinstance(batch, tuple | list) else Fields(batch) if type(batch) is dict else batch
        return self._task.predict(self._outputs(inputs))

    def _evaluate(self, batch: Any) -> None:
        inputs, targets = as_pair(batch)
        outputs = self._outputs(inputs)
        # A value for each row, since a MeanMetric that does not look for NaN also ignores weights.
        self._mean_loss.update(self._task.loss(outputs, targets).expand(len(targets)))
        self._mean_error.update(self._task.errors(outputs, targets))

    def _log_scores(self, stage: str) -> None:
        score = self._task.score(self._mean_error.compute())
        scores = {f"{stage}_loss": self._mean_loss.compute(), f"{stage}_{self._task.score_name}": score}
        self.log_dict(scores, prog_bar=True, sync_dist=True)
        self._mean_loss.reset()
        self._mean_error.reset()
