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
from automodel.estimation.learner import PenaltyLearner
from automodel.estimation.options import Options
from automodel.fitting.parameters import (
    NamedLearner,
    Predicate,
    embedding_tables,
    is_matrix,
    select,
    trainable_ids,
)
from automodel.fitting.schedule import ScheduleFollower
from automodel.fitting.tasks import TASKS
from automodel.fitting.traces import ChangeWatcher, is_future_step
from automodel.integrations.lightning.callback import checks, monitoring
from automodel.integrations.lightning.callback.amount import SECOND_PASS, Amount
from automodel.integrations.lightning.callback.curves import Curves
from automodel.integrations.lightning.callback.future_gradient import (
    FutureGradient,
    LossFunction,
    refuse_full_batch_training,
    scaler_of,
    unscaled_gradients,
)
from automodel.integrations.lightning.callback.future_stream import FutureStream
from automodel.integrations.lightning.callback.paired_stream import PairedStream
from automodel.integrations.lightning.lengths import epoch_steps, planned_steps
from automodel.integrations.lightning.protocols import Guidance, GuidesPenalty, NamesTask

STATE_VERSION = 3

# A Trainer accepts only callbacks from its own import name, so this one is from both.
_OtherCallback: Any = pytorch_lightning.Callback


class AMCallback(L.Callback, _OtherCallback):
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
        interval = Options.every if every is None else every
        self.options = Options(penalty, per, rule, interval, lr, betas, window, initial_strength, floor, toward)
        checks.check_arguments(future, params, loss_fn)
        checks.check_monitor(monitor, mode)
        self._monitor, self._mode, self._may_thin = monitor, mode, every is None
        self._future, self._predicate, self._loss_fn = future, params or is_matrix, loss_fn
        self._module: weakref.ref[L.LightningModule] | None = None
        self._loaded: Mapping[str, Any] | None = None
        self._warned_of_decay = self.brought_by_module = False
        self._reset()

    @staticmethod
    def is_future_step() -> bool:
        """Whether `training_step` is running on a future batch. Ask it there, to skip effects that cannot be undone."""
        return is_future_step()

    @property
    def multiple(self) -> float | None:
        """How many times the learned penalty is applied now. `strengths` includes it. None before any training."""
        if self._loaded is not None:
            return self._loaded["regularizer"]["multiple"]
        return None if self._named is None else self._named.learner.multiple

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

    def penalty_settings(self) -> tuple[Options, Predicate]:
        """How λ is learned, and for which parameters, so that `AMDataModule`'s trials can do the same."""
        return self.options, self._predicate

    def _reset(self) -> None:
        self._named: NamedLearner | None = None
        self._stream = FutureStream(self._future, seed=0)
        self._amount, self._curves, self._watcher = Amount("full"), Curves(self._monitor, self._mode), ChangeWatcher()
        self._future_name, self._announced, self._epoch_is_new = SECOND_PASS, False, True
        self._paired: PairedStream | None = None
        self._guidance: Guidance | None = None
        self._schedule = ScheduleFollower()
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
        self._schedule, self._curves = ScheduleFollower(), Curves(self._monitor, self._mode)
        saved = None if self._named is None else self._amount.state_dict()
        if self._loaded is not None:
            self._named = NamedLearner.restore(pl_module, self._loaded, self.options)
            self._stream.state = dict(self._loaded["stream"])
            self._schedule = ScheduleFollower(self._loaded["peak_lr"])
            self._curves = Curves(self._monitor, self._mode, self._loaded["training_loss"])
            saved = self._loaded["amount"]
        elif self._named is None:
            self._stream.state["seed"] = trainer.strategy.broadcast(torch.initial_seed())
        self._loaded, self._trainable, self._pending, self._next_log, self._announced = None, None, None, 0, False
        self._decide_amount(trainer, saved, continued=saved is not None and trainer.global_step > 0)

    def _decide_amount(self, trainer: L.Trainer, saved: Mapping[str, Any] | None, continued: bool) -> None:
        """Find the future, and what decides how much penalty there is."""
        data = trainer.datamodule  # type: ignore[attr-defined]
        self._guidance = data.guidance() if isinstance(data, GuidesPenalty) else None
        is_open = self._future is None and self.options.leaves_amount_open and (saved or {}).get("kind") != "as saved"
        guidance = self._guidance if is_open and self._guidance and self._guidance.mix.sets_penalty else None
        task = TASKS.get(str(data.task)) if isinstance(data, NamesTask) else None
        self._stream.close()
        if guidance is not None and guidance.paired_batch is not None:
            self._future_name = "each batch with imputed targets"
        elif (source := self._stream.open(trainer)).is_second_pass:
            self._future_name = SECOND_PASS
            if source.is_one_batch:
                refuse_full_batch_training(trainer, self._loss_fn)
        else:
            self._future_name = "the datamodule's" if self._future is None else "the given loader"
        checks.check_validation(self._monitor, trainer.enable_validation)
        self._amount = Amount.decide(
            self.options,
            monitor=self._monitor,
            has_future=self._future_name != SECOND_PASS,
            validates=trainer.enable_validation,
            saved=saved,
            guidance=guidance,
            task_floor=0.0 if task is None else task.default_floor,
        )
        if not continued:  # A new Trainer counts its steps from zero, and may have other data.
            self._amount.forget_curves()

    # The paired step

    def on_train_epoch_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self._epoch_is_new = True

    def on_train_batch_start(
        self, trainer: L.Trainer, pl_module: L.LightningModule, batch: Any, batch_idx: int
    ) -> None:
        self._batch_index, self._backward_passes, self._paired = batch_idx, 0, None
        if batch_idx % trainer.accumulate_grad_batches == 0:
            self._pending = None  # Lightning clears the current gradient here, even if no step used it.
        if self._named is None or self._trainable is None or self._named.learner.wants_future:
            self._watcher.before_step(pl_module)
            if (guidance := self._amount.guidance) is not None and guidance.paired_batch is not None:
                self._paired = PairedStream(guidance.paired_batch, trainer)

    def on_before_backward(self, trainer: L.Trainer, pl_module: L.LightningModule, loss: Tensor) -> None:
        self._backward_passes += 1
        if self._backward_passes > 1:
            raise checks.repeated_backward()
        if self._trainable is None:
            refuse_reentrant_checkpointing(loss)  # Now, and not when a steered penalty first starts.
        elif self.multiple == 0 and not self._epoch_is_new:
            return
        named = self._follow_parameters(trainer, pl_module)
        if named.learner.wants_future:
            named.learner.note_loss(loss)
            if self._pending is None:
                self._pending = FutureGradient(list(named.parameters.values()), self._watcher)
            self._pending.note_current_loss(trainer, loss)

    def on_after_backward(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if self._pending is not None:
            self._pending.accumulate(trainer, self._paired or self._stream, self._loss_fn, self._batch_index)

    def on_before_optimizer_step(self, trainer: L.Trainer, pl_module: L.LightningModule, optimizer: Optimizer) -> None:
        self._add_penalty(trainer, optimizer)
        if self._guidance is not None and self._guidance.mix.changes_gradients:
            with unscaled_gradients(trainer, optimizer, list(pl_module.parameters())):
                self._guidance.mix.on_gradients(pl_module)

    def _add_penalty(self, trainer: L.Trainer, optimizer: Optimizer) -> None:
        named, pending, self._pending = self._named, self._pending, None
        if self._amount.kind == "steered" and self.multiple == 0:
            self._schedule.scale(optimizer)  # The peak may pass before the penalty starts.
        if named is None or not named.learner.multiple:
            return
        if self._backward_passes == 0 and scaler_of(trainer) is not None:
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
        trainable = trainable_ids(optimizer)
        if self._named is None or trainable != self._trainable:
            selected = select(module, optimizer, self._predicate)
            if self._named is None:
                checks.check_something_to_penalise(selected)
                self._named = NamedLearner(selected, self.options)
            self._named.include(selected)
            self._named.learner.mark_tables(embedding_tables(module))
            self._amount.apply(self._named.learner, self.options)
            self._trainable, self._epoch_is_new = trainable, True
            self._announce(optimizer, selected)
        if self._epoch_is_new:
            self._follow_lengths(trainer, self._named.learner)
        return self._named

    def _follow_lengths(self, trainer: L.Trainer, learner: PenaltyLearner) -> None:
        """Loaders may be reloaded, and accumulation may change, between epochs."""
        amount, self._epoch_is_new = self._amount, False
        learner.total_steps = planned_steps(trainer)
        learner.epoch_steps = amount.epoch_steps(epoch_steps(trainer), trainer.global_step, trainer.current_epoch)
        # The folds' trials, and a floor that the user has tuned, go with the planned length.
        is_planned = self.options.floor is not None or self._guidance is not None
        may_stop_early = bool(trainer.early_stopping_callbacks) or not is_planned
        learner.may_stop_early = may_stop_early and amount.kind != "as saved"
        learner.thins_updates = self._may_thin and amount.is_automatic and self._future_name == SECOND_PASS

    def _announce(self, optimizer: Optimizer, selected: Mapping[str, Tensor]) -> None:
        if not self._announced:
            self._announced = True
            rank_zero_info(f"AMCallback: {self._amount.opening(self.options, selected, self._future_name)}")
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
            self._curves.training.add(outputs, trainer.accumulate_grad_batches)

    def _steers(self, trainer: L.Trainer) -> bool:
        is_fitting = trainer.state.fn == "fit" and not trainer.sanity_checking
        return is_fitting and self._amount.kind == "steered" and self._named is not None

    def on_validation_batch_end(
        self,
        trainer: L.Trainer,
        pl_module: L.LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if dataloader_idx == 0 and self._steers(trainer):
            self._curves.returned.add(outputs)

    def on_validation_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if self._steers(trainer):
            self._curves.logged_before_validation = set(trainer.callback_metrics)

    def on_validation_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if self._named is not None and self._steers(trainer):
            self._curves.steer(trainer, self._amount)
            self._amount.apply(self._named.learner, self.options)
            self._epoch_is_new = True
            monitoring.log_multiple(trainer, self._named.learner.multiple)

    def on_train_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if self._named is not None and self._announced:
            rank_zero_info(f"AMCallback: {self._amount.closing(self._named.learner)}")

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
        if (
            self._named is not None
            and self.multiple
            and (epochs - 1 - trainer.current_epoch) % max(1, epochs // 20) == 0
        ):
            for writer in monitoring.tensorboard_writers(trainer):
                monitoring.log_pictures(writer, self._named.strengths(), trainer.global_step)

    def teardown(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        self._stream.close()

    def on_exception(self, trainer: L.Trainer, pl_module: L.LightningModule, exception: BaseException) -> None:
        self._stream.close()

    def state_dict(self) -> dict[str, Any]:
        if self._loaded is not None or self._named is None:
            return dict(self._loaded or {})
        progress = {"stream": dict(self._stream.state), "peak_lr": float(self._schedule.peak)}
        steering = {"amount": self._amount.state_dict(), "training_loss": list(self._curves.training.state())}
        return {"version": STATE_VERSION, **self._named.state_dict(), **progress, **steering}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # Kept until training starts: the model is not yet on its device, and may not be built.
        if state_dict:
            check_version("The AMCallback state in this checkpoint", state_dict.get("version"), STATE_VERSION)
            self._loaded = todays_callback_state(state_dict)
