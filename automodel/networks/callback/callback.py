"""Auto-Modeling as one line in an existing Lightning project."""

import weakref
from collections.abc import Mapping
from typing import Any

import lightning.pytorch as L
import pytorch_lightning
import torch
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor
from torch.optim import Optimizer

from automodel.errors import InputError, check_version
from automodel.estimation.gradients import refuse_reentrant_checkpointing
from automodel.estimation.options import Options, default_floor
from automodel.networks.callback import checks, monitoring
from automodel.networks.callback.future_gradient import FutureGradient, LossFunction, scaler_of, unscaled_gradients
from automodel.networks.callback.future_stream import FutureStream
from automodel.networks.callback.guidance import Guidance, PairedStream, find_guidance
from automodel.networks.callback.selection import NamedLearner, Predicate, is_matrix, select
from automodel.networks.schedule import ScheduleFollower, epoch_steps, planned_steps

STATE_VERSION = 1

# A Trainer accepts only callbacks from its own import name, so this one is from both.
_OtherCallback: Any = pytorch_lightning.Callback


class AMCallback(L.Callback, _OtherCallback):
    """Learns a penalty for the module's weights, using its own `training_step`, optimizer and scheduler.

    Args:
        future: A DataLoader whose batches look like the training batches. By default the datamodule's
            `future_dataloader()` if it has one, and else a second, separately shuffled pass over the training data.
        penalty: "l1" or "l2".
        per: One λ for each "weight", each "tensor", or the whole "model".
        rule: "adam" is the paper's clamped Adam. "mean" tracks the minimiser with running means.
        every: Optimizer steps between updates of λ.
        lr: The clamped Adam's learning rate, η2. By default it comes from the gradients' scale and the run's length.
            Either way it follows the schedule of the optimizer's learning rate.
        params: A predicate (name, parameter) that picks what to penalise. By default, tensors of two or more
            dimensions. Frozen parameters are passed over for as long as they are frozen.
        loss_fn: A function (module, batch) that gives the future loss, in place of `training_step`.
        betas: The clamped Adam's decay rates, per step.
        window: The number of updates that "mean" averages over. By default it grows with the run.
        initial_strength: Where λ starts.
        floor: Keeps λ above this many standard errors of the gradient. By default 1 under torch's squared and Huber
            losses, and 0 under others or with L2, "mean" or a given `lr`. It needs a training loader with a length.
    """

    def __init__(
        self,
        future: Any = None,
        *,
        penalty: str = Options.penalty,
        per: str = Options.per,
        rule: str = Options.rule,
        every: int = Options.every,
        lr: float | None = Options.lr,
        params: Predicate | None = None,
        loss_fn: LossFunction | None = None,
        betas: tuple[float, float] = Options.betas,
        window: int | None = Options.window,
        initial_strength: float = Options.initial_strength,
        floor: float | None = Options.floor,
    ) -> None:
        self.options = Options(penalty, per, rule, every, lr, betas, window, initial_strength, floor)
        checks.check_arguments(future, params, loss_fn)
        self._future, self._predicate, self._loss_fn = future, params or is_matrix, loss_fn
        self._module: weakref.ref[L.LightningModule] | None = None
        self._loaded: Mapping[str, Any] | None = None
        self._warned_of_decay = self.brought_by_module = False
        self._reset()

    def strengths(self) -> dict[str, Tensor]:
        """A copy of λ for each penalised parameter, by name: of its shape, or a scalar where λ is shared."""
        module = None if self._module is None else self._module()
        if self._loaded is not None and module is not None:
            return NamedLearner.restore(module, self._loaded, self.options).strengths()
        if self._named is None:
            raise InputError(
                "There are no strengths in this process yet. Call trainer.fit first. If it trained in other processes "
                "(ddp_spawn), read them from its checkpoint: trainer.test(module, ckpt_path=...), on one device."
            )
        return self._named.strengths()

    def _reset(self) -> None:
        self._named: NamedLearner | None = None
        self._stream = FutureStream(self._future, seed=0)
        self._guidance: Guidance | None = None
        self._paired: PairedStream | None = None
        self._schedule = ScheduleFollower()
        self._pending: FutureGradient | None = None
        self._trainable: tuple[Any, ...] | None = None
        self._batch_index, self._backward_passes, self._next_log = 0, 0, 0

    def attach(self, module: L.LightningModule) -> None:
        """Say whose weights a loaded state belongs to. A Trainer does this by itself."""
        self._module = weakref.ref(module)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_module": None}

    # Before training

    def setup(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        if stage == "fit":
            checks.check_setup(trainer, pl_module)
            # λ goes on from where it was if the weights do, and starts afresh for another module.
            if self._module is not None and self._module() is not pl_module:
                self._reset()
                self._loaded = None
        if stage == "fit" or self._named is None:
            self.attach(pl_module)

    def on_fit_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        checks.check_optimizer(trainer)

    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self._schedule = ScheduleFollower()
        if self._loaded is not None:
            self._named = NamedLearner.restore(pl_module, self._loaded, self.options)
            self._stream.state = dict(self._loaded["stream"])
            self._schedule = ScheduleFollower(self._loaded["peak_lr"])
        elif self._named is None:
            checks.check_something_to_penalise(select(pl_module, trainer.optimizers[0], self._predicate))
            self._stream.state["seed"] = trainer.strategy.broadcast(torch.initial_seed())
        self._loaded, self._trainable, self._pending, self._next_log = None, None, None, 0
        self._guidance = find_guidance(trainer, self.options) if self._future is None else None
        self._stream.close()
        if self._guidance is None or self._guidance.paired_batch is None:
            self._stream.open(trainer)

    # The paired step

    def on_train_batch_start(
        self, trainer: L.Trainer, pl_module: L.LightningModule, batch: Any, batch_idx: int
    ) -> None:
        self._batch_index, self._backward_passes = batch_idx, 0
        if batch_idx % trainer.accumulate_grad_batches == 0:
            self._pending = None  # Lightning clears the current gradient here, even if no step used it.
        paired_batch = self._guidance and self._guidance.paired_batch
        due = self._named is None or self._trainable is None or self._named.learner.wants_future
        self._paired = PairedStream(paired_batch, trainer) if paired_batch and due else None

    def on_before_backward(self, trainer: L.Trainer, pl_module: L.LightningModule, loss: Tensor) -> None:
        self._backward_passes += 1
        if self._backward_passes > 1:
            raise checks.repeated_backward()
        named = self._follow_parameters(trainer, pl_module)
        if named.learner.wants_future:
            refuse_reentrant_checkpointing(loss)
            named.learner.note_loss(loss)
            if self._pending is None:
                self._pending = FutureGradient(list(named.parameters.values()))
            self._pending.note_current_loss(trainer, loss)

    def on_after_backward(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if self._pending is not None:
            self._pending.accumulate(trainer, self._paired or self._stream, self._loss_fn, self._batch_index)

    def on_before_optimizer_step(self, trainer: L.Trainer, pl_module: L.LightningModule, optimizer: Optimizer) -> None:
        named, pending, self._pending = self._named, self._pending, None
        if named is None or (self._backward_passes == 0 and scaler_of(trainer) is not None):
            return  # With a scaler, Lightning skips the whole step when the last training_step returned None.
        parameters = list(named.parameters.values())
        future = None if pending is None else pending.result(trainer)
        if future is not None and len(future) != len(parameters):
            future = None  # Something was unfrozen within the window, and has only part of its gradient.
        named.learner.lr_scale = self._schedule.scale(optimizer)
        with unscaled_gradients(trainer, optimizer, parameters):
            if future is not None and pending is not None and pending.complete and self._logging_is_due(trainer):
                gap = monitoring.gradient_gap(parameters, future)
                monitoring.log_update(trainer, *pending.mean_losses(), gap, named.strengths())
            named.learner.finish_step(future)

    def _follow_parameters(self, trainer: L.Trainer, module: L.LightningModule) -> NamedLearner:
        optimizer = trainer.optimizers[0]
        trainable = tuple(
            id(item) for group in optimizer.param_groups for item in group["params"] if item.requires_grad
        )
        if self._named is None or trainable != self._trainable:
            selected = select(module, optimizer, self._predicate)
            if self._named is None:
                checks.check_something_to_penalise(selected)
                self._named = NamedLearner(selected, self.options)
            self._named.include(selected)
            self._named.learner.total_steps = planned_steps(trainer)
            self._named.learner.epoch_steps = epoch_steps(trainer)
            if self._guidance is not None:
                self._guidance.steer(self._named.learner)
            elif (self.options.floor, self.options.lr, self.options.rule) == (None, None, "adam"):
                task = getattr(trainer.datamodule, "task", None)  # type: ignore[attr-defined]
                self._named.learner.floor_height = default_floor(self.options.penalty, task == "regression")
            self._trainable = trainable
            if not self._warned_of_decay and checks.has_weight_decay(optimizer, selected.values()):
                self._warned_of_decay = True
                rank_zero_warn(
                    "The optimizer also applies weight decay to weights that AMCallback penalises, so they get both. "
                    "Set weight_decay=0 to leave it to AMCallback. AdamW's default is 0.01."
                )
        return self._named

    # Monitoring and checkpoints

    def _logging_is_due(self, trainer: L.Trainer) -> bool:
        interval = trainer.log_every_n_steps  # type: ignore[attr-defined]
        if not (trainer.loggers and interval and trainer.is_global_zero) or trainer.global_step < self._next_log:
            return False
        self._next_log = (trainer.global_step // interval + 1) * interval
        return True

    def on_train_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        # At most about twenty sets of pictures a run: on small data they would cost more than the training.
        epochs = max(trainer.max_epochs or 1, 1)
        if self._named is not None and (epochs - 1 - trainer.current_epoch) % max(1, epochs // 20) == 0:
            for writer in monitoring.tensorboard_writers(trainer):
                monitoring.log_pictures(writer, self._named.strengths(), trainer.global_step)

    def teardown(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        self._stream.close()

    def on_exception(self, trainer: L.Trainer, pl_module: L.LightningModule, exception: BaseException) -> None:
        self._stream.close()

    def state_dict(self) -> dict[str, Any]:
        if self._loaded is not None or self._named is None:
            return dict(self._loaded or {})
        progress = {"stream": dict(self._stream.state), "peak_lr": self._schedule.peak}
        return {"version": STATE_VERSION, **self._named.state_dict(), **progress}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # Kept until training starts: the model is not yet on its device, and may not be built.
        if state_dict:
            check_version("The AMCallback state in this checkpoint", state_dict.get("version"), STATE_VERSION)
            self._loaded = state_dict
