"""Auto-Modeling as one line in a project that uses `transformers.Trainer`."""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.data import sized_len
from torch import Tensor

from automodel.errors import InputError, check_version, unknown
from automodel.estimation.gradients import mean_over_ranks, refuse_private_training
from automodel.estimation.internals import calling_trainer
from automodel.estimation.options import Options
from automodel.estimation.scaling import divided, loss_scale, temporarily_unscaled
from automodel.files import atomic_write
from automodel.fitting.parameters import Predicate
from automodel.fitting.randomness import forked_randomness
from automodel.integrations.lightning.callback import validation
from automodel.integrations.lightning.callback.amount import SECOND_PASS, Amount
from automodel.integrations.lightning.callback.base import PenaltyCallback
from automodel.integrations.lightning.callback.future_stream import Cursor
from automodel.integrations.lightning.callback.second_pass import independent, second_pass, set_epoch

try:
    from transformers import Trainer, TrainerCallback
except ImportError as error:
    raise ImportError(
        'AMTrainerCallback needs transformers. In the project\'s folder, run pip install ".[huggingface]".'
    ) from error

STATE_FILE, STATE_VERSION = "automodel.pt", 1


class AMTrainerCallback(PenaltyCallback, TrainerCallback):
    """`AMCallback` for `transformers.Trainer`, whose own `training_step` gives the future gradient.

    If the Trainer evaluates while it trains, `eval_loss` steers the amount of penalty. Otherwise it stays mild.
    λ is saved in each checkpoint folder, and read from there on resuming.

    Args:
        future: A DataLoader whose batches look like the training batches. By default the training data again.
        monitor: The evaluation figure that steers the amount of penalty, such as "eval_accuracy".
        mode: "min" or "max": which way `monitor` improves. By default by its name, or by `greater_is_better`.
        params: A predicate (name, parameter) that picks what to penalise. By default, trainable tensors of two or more
            dimensions, which under LoRA are the adapters and the head.
        **options: `penalty`, `toward`, `per`, `rule`, `every`, `lr`, `betas`, `window`, `initial_strength` and `floor`,
            as for `AMCallback`.
    """

    _HOW_TO_TRAIN = "Call trainer.train first."

    def __init__(
        self,
        future: Any = None,
        *,
        monitor: str | None = None,
        mode: str | None = None,
        params: Predicate | None = None,
        **options: Any,
    ) -> None:
        known = [field.name for field in fields(Options)]
        if strange := options.keys() - known:
            raise InputError(unknown("option", min(strange), [*known, "future", "monitor", "mode", "params"]))
        every = options.pop("every", None)
        super().__init__(Options(**options), future, monitor, mode, params, every)
        self._trainer: Any = None

    # Before training

    def on_train_begin(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        trainer, checkpoint = calling_trainer(Trainer)
        model, loader = given["model"], given["train_dataloader"]
        _check_setup(trainer)
        self._reset()
        self._stream = Cursor(args.seed)
        if saved := _read_state(Path(checkpoint)) if checkpoint else {}:
            self._restore(model, saved)
        self._amount = Amount(self.options, SECOND_PASS if self._future is None else "the given loader")
        self._amount.decide(self._monitor, args.eval_strategy != "no", saved.get("amount"))
        selected = self._penalise(model, trainer.optimizer)
        # Accelerate's wrapper tells the Trainer when an epoch ends, so only the loader inside it is read again.
        inner, future = getattr(loader, "base_dataloader", loader), self._future
        self._loader = second_pass(inner) if future is None else independent(future, [inner], args.world_size)
        self._learner.total_steps, self._learner.may_stop_early = state.max_steps, self.options.floor is None
        self._epoch_steps = math.ceil((sized_len(loader) or 0) / args.gradient_accumulation_steps) or None
        self._trainer, self._logged_at = trainer, state.global_step
        self._evaluated: list[Mapping[str, Any]] = []
        _say(trainer, self._amount.opening(selected))

    # The paired step

    def on_step_begin(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        self._join_last_checkpoint(args, state, control)
        epoch_steps = self._amount.epoch_steps(self._epoch_steps, state.global_step, int(state.epoch or 0))
        self._learner.epoch_steps = epoch_steps or state.max_steps
        if self._learner.wants_future:
            self._watcher.before_step(given["model"])

    def on_pre_optimizer_step(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        self._join_last_checkpoint(args, state, control)
        learner = self._learner
        future = self._future_gradients(args, learner.parameters) if learner.wants_future else None
        learner.lr_scale = self._schedule.scale(given["optimizer"])
        with temporarily_unscaled(learner.parameters, self._trainer.accelerator.scaler):
            learner.finish_step(future)

    def _future_gradients(self, args: Any, penalised: list[Tensor]) -> list[Tensor | None]:
        """Taken, averaged and clipped as the Trainer has just done with the current ones."""
        trainer, rank = self._trainer, args.process_index
        accelerator, model = trainer.accelerator, trainer.model_wrapped
        parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
        with (
            forked_randomness(self._stream.seed("step", rank), args.device),
            self._watcher.future_step(trainer.model),
            accelerator.no_sync(model),
        ):
            stream = iter(partial(self._stream.read, self._batches, rank), None)
            batches, items = trainer.get_batch_samples(stream, trainer.current_gradient_accumulation_steps, args.device)
            for batch in batches:
                trainer.training_step(model, batch, items)
            grads: list[Tensor | None] = [parameter.grad for parameter in parameters]
        if args.world_size > 1:
            grads = mean_over_ranks(grads, parameters, partial(accelerator.reduce, reduction="mean"))
        if accelerator.scaler is not None:
            grads = divided(grads, loss_scale(accelerator.scaler, parameters[0]))
        if args.max_grad_norm:
            norm = torch.nn.utils.get_total_norm([grad for grad in grads if grad is not None])
            grads = divided(grads, ((norm + 1e-6) / args.max_grad_norm).clamp(min=1))
        by_id = dict(zip(map(id, parameters), grads, strict=True))
        return [by_id.get(id(parameter)) for parameter in penalised]

    def _batches(self, pass_index: int) -> Iterator[Any]:
        set_epoch(self._loader, pass_index)
        return iter(self._loader)

    # Steering

    def on_step_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        self._join_last_checkpoint(args, state, control)
        # The Trainer shows its training loss only when it logs, so it must do that before it evaluates or saves.
        if self._amount.kind == "steered" and (control.should_evaluate or control.should_save):
            control.should_log = True

    on_epoch_end = on_step_end

    def on_log(self, args: Any, state: Any, control: Any, logs: Any = None, **given: Any) -> None:
        if self._trainer is not None and self._amount.kind == "steered" and "loss" in (logs or {}):
            self._training_loss.add(torch.tensor(float(logs["loss"])), steps=state.global_step - self._logged_at)
            self._logged_at = state.global_step

    def on_evaluate(self, args: Any, state: Any, control: Any, metrics: Any = None, **given: Any) -> None:
        # A project may also evaluate on its training or test rows, under another prefix.
        if self._trainer is None or self._amount.kind != "steered" or not any(n.startswith("eval_") for n in metrics):
            return
        # Each of several evaluation sets comes with its own figures.
        self._evaluated.append(metrics)
        sets = list(self._trainer.eval_dataset) if isinstance(self._trainer.eval_dataset, Mapping) else []
        if not any(f"eval_{name}_runtime" in metrics for name in sets[:-1]):
            evaluated, self._evaluated = self._evaluated, []
            self._steer(args, state.global_step, evaluated)

    def _steer(self, args: Any, step: int, evaluated: list[Mapping[str, Any]]) -> None:
        amount = self._amount
        amount.figure = amount.figure or next(filter(None, map(validation.find_figure, evaluated)), None)
        if amount.figure is None:
            amount.kind = "unmonitored"
            warnings.warn(
                "Evaluation gave no loss to steer by, so the penalty stays mild. Pass monitor=.", stacklevel=1
            )
        else:
            name, hint = _prefixed(amount.figure), None
            if name == _prefixed(args.metric_for_best_model or ""):
                hint = "max" if args.greater_is_better else "min"
            figures = {key: value for metrics in evaluated for key, value in metrics.items()}
            figure, training = validation.read_figure(figures, name, self._mode, hint), self._training_loss.take()
            if training is not None:
                amount.steering.observe(step, figure, training)
        amount.apply(self._learner)

    # Checkpoints, and the end

    def on_save(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        folder = _checkpoint_folder(args, state)
        if args.should_save and not args.save_only_model and folder.is_dir():
            with atomic_write(folder / STATE_FILE) as file:
                torch.save(self._state(STATE_VERSION), file)

    def _join_last_checkpoint(self, args: Any, state: Any, control: Any) -> None:
        """On SIGTERM the Trainer's own callback, which runs just before this one, saves and tells no `on_save`."""
        if control.should_training_stop and not (_checkpoint_folder(args, state) / STATE_FILE).exists():
            self.on_save(args, state, control)

    def on_train_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        if self._trainer is not None:
            _say(self._trainer, self._amount.closing(self._learner))
            self._stream.close()
            self._trainer = None


def _check_setup(trainer: Any) -> None:
    if trainer.is_deepspeed_enabled or trainer.is_fsdp_enabled or getattr(trainer.accelerator, "parallelism_config", 0):
        raise InputError(
            "AMTrainerCallback does not work with DeepSpeed, FSDP or tensor parallelism, which shard the weights or "
            "their gradients, so that a second gradient cannot be taken beside the first. Use DDP."
        )
    if any(word in trainer.args.optim for word in ("lomo", "layerwise")):
        raise InputError(
            f"AMTrainerCallback does not work with optim={trainer.args.optim!s}, which changes the weights during the "
            "backward pass. Use an optimizer that has a step of its own, such as adamw_torch."
        )
    if sum(isinstance(callback, AMTrainerCallback) for callback in trainer.callback_handler.callbacks) > 1:
        raise InputError("The Trainer has two AMTrainerCallbacks, and each would add its penalty. Keep one.")
    refuse_private_training(trainer.model.parameters(), trainer.optimizer)


def _checkpoint_folder(args: Any, state: Any) -> Path:
    return Path(args.output_dir, f"checkpoint-{state.global_step}")


def _prefixed(name: str) -> str:
    return name if name.startswith("eval_") else f"eval_{name}"


def _read_state(checkpoint: Path) -> dict[str, Any]:
    path = checkpoint / STATE_FILE
    if not path.exists():
        warnings.warn(f"{checkpoint} holds no {STATE_FILE}, so the penalty starts afresh.", stacklevel=1)
        return {}
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # A damaged file has many ways to fail.
        raise InputError(f"{path} is damaged. Restore it, or delete it to start the penalty afresh.") from error
    check_version(str(path), saved.get("version"), STATE_VERSION)
    return saved


def _say(trainer: Any, line: str) -> None:
    """Where the Trainer prints its own progress. A figure's name may hold letters that the console lacks."""
    trainer.accelerator.print(f"AMTrainerCallback: {line}".encode("ascii", "backslashreplace").decode())
