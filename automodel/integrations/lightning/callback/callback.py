"""Auto-Modeling as one line in an existing Lightning project."""

import weakref
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import lightning.pytorch as L
import pytorch_lightning
import torch
from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn
from torch import Tensor
from torch.optim import Optimizer

from automodel.compat.checkpoints import todays_callback_state
from automodel.errors import InputError, check_version
from automodel.estimation.gradients import refuse_reentrant_checkpointing
from automodel.estimation.options import Options
from automodel.estimation.scaling import temporarily_unscaled
from automodel.fitting.parameters import NamedLearner, Predicate, trainable_ids
from automodel.fitting.schedule import ScheduleFollower
from automodel.fitting.tasks import TASKS
from automodel.fitting.traces import ChangeWatcher
from automodel.integrations.lightning.callback import checks, monitoring
from automodel.integrations.lightning.callback.amount import Amount
from automodel.integrations.lightning.callback.base import PenaltyCallback
from automodel.integrations.lightning.callback.curves import ValidationPass
from automodel.integrations.lightning.callback.future_gradient import (
    FutureGradient,
    LossFunction,
    refuse_full_batch_training,
    scaler_of,
)
from automodel.integrations.lightning.callback.future_stream import FutureStream, PairedStream
from automodel.integrations.lightning.callback.validation import MeanLoss
from automodel.integrations.lightning.lengths import epoch_steps, planned_steps
from automodel.integrations.lightning.protocols import Guidance, GuidesPenalty, NamesTask

STATE_VERSION = 3

# A Trainer accepts only callbacks from its own import name, so this one is from both.
_OtherCallback: Any = pytorch_lightning.Callback


class AMCallback(PenaltyCallback, L.Callback, _OtherCallback):
    """Learns a penalty for the module's weights, using its own `training_step`, optimizer and scheduler.

    With a validation loader it starts from no penalty, and adds some while the validation loss shows overfitting.
    Without one it stays mild. An `AMDataModule` decides the amount on its own folds. If you give `future`, `lr`,
    `floor`, `initial_strength`, or another `penalty` or `rule`, the learned penalty is applied in full.

    Args:
        future: A DataLoader whose batches look like the training batches. By default the datamodule's
            `future_dataloader()` if it has one, and else a second, separately shuffled pass over the training data.
        monitor: The logged validation figure that steers the amount of penalty. By default it finds the loss itself.
            Giving it makes validation steer whatever the other options are.
        mode: "min" or "max": which way `monitor` improves. By default as in your `EarlyStopping`, or by its name,
            or as in your `ModelCheckpoint`.
        penalty: "l1" or "l2".
        toward: Draws the weights toward "zero", or toward their values at the "start", as L2-SP does in fine-tuning.
        per: One λ for each "weight", each "tensor", or the whole "model".
        rule: "adam" is the paper's clamped Adam. "mean" tracks the minimiser with running means.
        every: Optimizer steps between updates of λ. By default 16, and later 64 if the future is the training data.
        lr: The clamped Adam's learning rate, η2. By default it comes from the gradients' scale and the run's length.
            Either way it follows the schedule of the optimizer's learning rate.
        params: A predicate (name, parameter) that picks what to penalise. By default, tensors of two or more
            dimensions. Frozen parameters are passed over for as long as they are frozen.
        loss_fn: A function (module, batch) that gives the future loss, in place of `training_step`.
        betas: The clamped Adam's decay rates, per step.
        window: The number of updates that "mean" averages over. By default it grows with the run.
        initial_strength: Where λ starts.
        floor: Keeps λ above this many standard errors of the gradient. It needs a training loader with a length.
            By default 1 where held-out rows decide the amount or a datamodule's task is "regression", and else 0.
    """

    _stream: FutureStream
    _HOW_TO_TRAIN = (
        "Call trainer.fit first. If it trained in other processes (ddp_spawn), read them from its checkpoint: "
        "trainer.test(module, ckpt_path=...), on one device."
    )

    def __init__(
        self,
        future: Any = None,
        *,
        monitor: str | None = None,
        mode: str | None = None,
        penalty: str = Options.penalty,
        toward: str = Options.toward,
        per: str = Options.per,
        rule: str = Options.rule,
        every: int | None = None,
        lr: float | None = Options.lr,
        params: Predicate | None = None,
        loss_fn: LossFunction | None = None,
        betas: tuple[float, float] = Options.betas,
        window: int | None = Options.window,
        initial_strength: float = Options.initial_strength,
        floor: float | None = Options.floor,
    ) -> None:
        options = Options(penalty, per, rule, Options.every, lr, betas, window, initial_strength, floor, toward)
        super().__init__(options, future, monitor, mode, params, every)
        if loss_fn is not None and not callable(loss_fn):
            raise InputError("loss_fn must be a function (module, batch) -> loss.")
        self._loss_fn = loss_fn
        self._module: weakref.ref[L.LightningModule] | None = None
        self._loaded: Mapping[str, Any] | None = None
        self._warned_of_decay = self.brought_by_module = False

    @property
    def multiple(self) -> float | None:
        """How many times the learned penalty is applied now. `strengths` includes it. None before any training."""
        return super().multiple if self._loaded is None else self._loaded["regularizer"]["multiple"]

    def strengths(self) -> dict[str, Tensor]:
        """A copy of λ for each penalised parameter, by name: of its shape, or a scalar where λ is shared."""
        module = None if self._module is None else self._module()
        if self._loaded is None or module is None:
            return super().strengths()
        return NamedLearner.restore(module, self._loaded, self.options).strengths()

    def penalty_settings(self) -> tuple[Options, Predicate]:
        """How λ is learned, and for which parameters, so that `AMDataModule`'s trials can do the same."""
        return self.options, self._predicate

    def _reset(self) -> None:
        super()._reset()
        self._stream, self._announced, self._epoch_is_new = FutureStream(self._future), False, True
        self._paired: PairedStream | None = None
        self._guidance: Guidance | None = None
        self._validation: ValidationPass | None = None
        self._pending: FutureGradient | None = None
        self._trainable: list[int] | None = None
        self._batch_index, self._backward_passes, self._next_log = 0, 0, 0

    def attach(self, module: L.LightningModule) -> None:
        """Say whose weights a loaded state belongs to. A Trainer does this by itself."""
        self._module = weakref.ref(module)

    def __getstate__(self) -> dict[str, Any]:
        # What ties it to one fit's module and datamodule stays behind. The next fit finds those again.
        ties = {"_module": None, "_guidance": None, "_paired": None, "_amount": replace(self._amount, guidance=None)}
        return {**vars(self), **ties, "_watcher": ChangeWatcher()}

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
        checks.check_optimizer(trainer)  # Opacus may be attached as late as this.
        if self._named is not None and not self._named.belongs_to(pl_module):
            self._reset()
        self._schedule, self._training_loss = ScheduleFollower(), MeanLoss()
        saved = None if self._named is None else self._amount.state_dict()
        if self._loaded is not None:
            self._restore(pl_module, self._loaded)
            saved = self._loaded["amount"]
        elif self._named is None:
            self._stream.state["seed"] = trainer.strategy.broadcast(torch.initial_seed())
        self._loaded, self._trainable, self._pending, self._next_log, self._announced = None, None, None, 0, False
        self._amount = self._find_future(trainer, saved)
        self._amount.decide(self._monitor, trainer.enable_validation, saved)
        if trainer.global_step == 0:  # A new Trainer counts its steps from zero, and may have other data.
            self._amount.forget_curves()

    def _find_future(self, trainer: L.Trainer, saved: Mapping[str, Any] | None) -> Amount:
        """An amount that knows the future and what the datamodule advises, and is still to be decided."""
        data, amount = trainer.datamodule, Amount(self.options)  # type: ignore[attr-defined]
        self._guidance = data.guidance() if isinstance(data, GuidesPenalty) else None
        is_open = self._future is None and self.options.leaves_amount_open and (saved or {}).get("kind") != "as saved"
        if is_open and self._guidance is not None and self._guidance.mix.sets_penalty:
            amount.guidance = self._guidance
        if isinstance(data, NamesTask) and str(data.task) in TASKS:
            amount.task_floor = TASKS[str(data.task)].default_floor
        self._stream.close()
        if amount.guidance is not None and amount.guidance.paired_batch is not None:
            return replace(amount, future="each batch with imputed targets")
        self._stream.open(trainer)
        if not self._stream.is_second_pass:
            return replace(amount, future="the datamodule's" if self._future is None else "the given loader")
        refuse_full_batch_training(trainer, self._loss_fn)
        return amount

    # The paired step

    def on_train_epoch_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self._epoch_is_new = True

    def on_train_batch_start(
        self, trainer: L.Trainer, pl_module: L.LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if self._loaded is not None:  # In the middle of a fit, as `LearningRateFinder` does.
            self.on_train_start(trainer, pl_module)
        self._batch_index, self._backward_passes, self._paired = batch_idx, 0, None
        if batch_idx % trainer.accumulate_grad_batches == 0:
            self._pending = None  # Lightning clears the current gradient here, even if no step used it.
        if self._trainable is None or self._learner.wants_future:
            self._watcher.before_step(pl_module)
            if (guidance := self._amount.guidance) is not None and guidance.paired_batch is not None:
                self._paired = PairedStream(guidance.paired_batch, trainer)

    def on_before_backward(self, trainer: L.Trainer, pl_module: L.LightningModule, loss: Tensor) -> None:
        self._backward_passes += 1
        checks.check_backward_passes(self._backward_passes)
        if self._trainable is None:
            refuse_reentrant_checkpointing(loss)  # Now, and not when a steered penalty first starts.
        elif self.multiple == 0 and not self._epoch_is_new:
            return
        self._follow_parameters(trainer, pl_module)
        if self._learner.wants_future:
            self._learner.note_loss(loss)
            self._pending = self._pending or FutureGradient(list(self._learner.parameters), self._watcher)
            self._pending.note_current_loss(trainer, loss)

    def on_after_backward(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if self._pending is not None:
            self._pending.accumulate(trainer, self._paired or self._stream, self._loss_fn, self._batch_index)

    def on_before_optimizer_step(self, trainer: L.Trainer, pl_module: L.LightningModule, optimizer: Optimizer) -> None:
        self._add_penalty(trainer, optimizer)
        if self._guidance is not None and self._guidance.mix.changes_gradients:
            with temporarily_unscaled(list(pl_module.parameters()), scaler_of(trainer)):
                self._guidance.mix.on_gradients(pl_module)

    def _add_penalty(self, trainer: L.Trainer, optimizer: Optimizer) -> None:
        pending, self._pending = self._pending, None
        if self._amount.kind == "steered" and self.multiple == 0:
            self._schedule.scale(optimizer)  # The peak may pass before the penalty starts.
        if not self.multiple:
            return
        if self._backward_passes == 0 and scaler_of(trainer) is not None:
            return  # With a scaler, Lightning skips the whole step when the last training_step returned None.
        parameters = self._learner.parameters
        future = None if pending is None else pending.result(trainer)
        if future is not None and len(future) != len(parameters):
            future = None  # Something was unfrozen within the window, and has only part of its gradient.
        self._learner.lr_scale = self._schedule.scale(optimizer)
        with temporarily_unscaled(parameters, scaler_of(trainer)):
            if future is not None and pending is not None and pending.complete and self._logging_is_due(trainer):
                gap = monitoring.gradient_gap(parameters, future)
                monitoring.log_update(trainer, pending.mean_losses(), gap, self.strengths())
            self._learner.finish_step(future)

    def _follow_parameters(self, trainer: L.Trainer, module: L.LightningModule) -> None:
        optimizer = trainer.optimizers[0]
        if (trainable := trainable_ids(optimizer)) != self._trainable:
            self._announce(optimizer, self._penalise(module, optimizer))
            self._trainable, self._epoch_is_new = trainable, True
        if self._epoch_is_new:
            self._follow_lengths(trainer)

    def _follow_lengths(self, trainer: L.Trainer) -> None:
        """Loaders may be reloaded, and accumulation may change, between epochs."""
        learner, amount, self._epoch_is_new = self._learner, self._amount, False
        learner.total_steps = planned_steps(trainer)
        learner.epoch_steps = amount.epoch_steps(epoch_steps(trainer), trainer.global_step, trainer.current_epoch)
        # The folds' trials, and a floor that the user has tuned, go with the planned length.
        is_planned = self.options.floor is not None or self._guidance is not None
        may_stop_early = bool(trainer.early_stopping_callbacks) or not is_planned
        learner.may_stop_early = may_stop_early and amount.kind != "as saved"

    def _announce(self, optimizer: Optimizer, selected: Mapping[str, Tensor]) -> None:
        if not self._announced:
            self._announced = True
            rank_zero_info(f"AMCallback: {self._amount.opening(selected)}")
        if not self._warned_of_decay and checks.has_weight_decay(optimizer, selected.values()):
            self._warned_of_decay = True
            rank_zero_warn(
                "The optimizer also applies weight decay to weights that AMCallback penalises, so they get both. "
                "Set weight_decay=0 to leave it to AMCallback. AdamW's default is 0.01."
            )

    # Steering

    def on_train_batch_end(
        self, trainer: L.Trainer, pl_module: L.LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if self._amount.kind == "steered":
            self._training_loss.add(outputs, trainer.accumulate_grad_batches)

    def on_validation_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        is_fitting = trainer.state.fn == "fit" and not trainer.sanity_checking
        steers = is_fitting and self._amount.kind == "steered" and self._named is not None
        self._validation = ValidationPass(trainer, self._monitor, self._mode) if steers else None

    def on_validation_batch_end(
        self, trainer: L.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if self._validation is not None and dataloader_idx == 0:
            self._validation.returned.add(outputs)

    def on_validation_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if self._validation is not None:
            self._validation.steer(trainer, self._amount, self._training_loss.take())
            self._amount.apply(self._learner)
            self._epoch_is_new = True
            monitoring.log_multiple(trainer, self._learner.multiple)

    def on_train_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if self._announced:
            rank_zero_info(f"AMCallback: {self._amount.closing(self._learner)}")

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
        if self.multiple and (epochs - 1 - trainer.current_epoch) % max(1, epochs // 20) == 0:
            for writer in monitoring.tensorboard_writers(trainer):
                monitoring.log_pictures(writer, self.strengths(), trainer.global_step)

    def teardown(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        self._stream.close()

    def on_exception(self, trainer: L.Trainer, pl_module: L.LightningModule, exception: BaseException) -> None:
        self._stream.close()

    def state_dict(self) -> dict[str, Any]:
        return self._state(STATE_VERSION) if self._loaded is None else dict(self._loaded)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # Kept until training starts: the model is not yet on its device, and may not be built.
        if state_dict:
            check_version("The AMCallback state in this checkpoint", state_dict.get("version"), STATE_VERSION)
            self._loaded = todays_callback_state(state_dict)
