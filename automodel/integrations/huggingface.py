"""Auto-Modeling as one line in a project that uses `transformers.Trainer`."""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.data import sized_len
from torch import Tensor

from automodel.errors import InputError, check_version, unknown
from automodel.estimation.gradients import mean_over_ranks, refuse_private_training
from automodel.estimation.internals import calling_trainer, has_unscaled
from automodel.estimation.options import Options
from automodel.estimation.scaling import divided, loss_scale, temporarily_unscaled
from automodel.files import atomic_write
from automodel.fitting.parameters import NamedLearner, Predicate, embedding_tables, is_matrix, select
from automodel.fitting.randomness import forked_randomness
from automodel.fitting.schedule import ScheduleFollower
from automodel.fitting.traces import ChangeWatcher, is_future_step
from automodel.integrations.lightning.callback import checks, validation
from automodel.integrations.lightning.callback.amount import SECOND_PASS, Amount
from automodel.integrations.lightning.callback.future_source import independent
from automodel.integrations.lightning.callback.future_stream import Cursor
from automodel.integrations.lightning.callback.second_pass import second_pass, set_epoch

try:
    from transformers import Trainer, TrainerCallback
except ImportError as error:
    raise ImportError(
        'AMTrainerCallback needs transformers. In the project\'s folder, run pip install ".[huggingface]".'
    ) from error

STATE_FILE, STATE_VERSION = "automodel.pt", 1


class AMTrainerCallback(TrainerCallback):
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
        self._may_thin = options.get("every") is None
        if self._may_thin:
            options["every"] = Options.every
        self.options = Options(**options)
        checks.check_arguments(future, params)
        checks.check_monitor(monitor, mode)
        self._future, self._monitor, self._mode, self._predicate = future, monitor, mode, params or is_matrix
        self._named: NamedLearner | None = None
        self._trainer: Any = None

    @staticmethod
    def is_future_step() -> bool:
        """Whether `compute_loss` is running on a future batch."""
        return is_future_step()

    @property
    def multiple(self) -> float | None:
        """How many times the learned penalty is applied now. `strengths` includes it. None before any training."""
        return None if self._named is None else self._named.learner.multiple

    def strengths(self) -> dict[str, Tensor]:
        """A copy of λ for each penalised parameter, by name: of its shape, or a scalar where λ is shared."""
        return self._learned().strengths()

    def _learned(self) -> NamedLearner:
        if self._named is None:
            raise InputError("There are no strengths yet. Call trainer.train first.")
        return self._named

    # Before training

    def on_train_begin(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        trainer, checkpoint = calling_trainer(Trainer)
        model, loader = given["model"], given["train_dataloader"]
        _check_setup(trainer)
        checks.check_validation(self._monitor, validates := args.eval_strategy != "no")
        selected = select(model, trainer.optimizer, self._predicate)
        checks.check_something_to_penalise(selected)
        saved = _read_state(Path(checkpoint)) if checkpoint else {}
        self._trainer, self._watcher, self._cursor = trainer, ChangeWatcher(), Cursor(args.seed)
        self._cursor.state = saved.get("stream", self._cursor.state)
        self._schedule = ScheduleFollower(saved.get("peak_lr", 0.0))
        self._training_loss = validation.MeanLoss(*saved.get("training_loss", ()))
        self._logged_at = state.global_step
        self._evaluated: list[Mapping[str, Any]] = []
        self._named = (
            NamedLearner.restore(model, saved, self.options) if saved else NamedLearner(selected, self.options)
        )
        self._named.include(selected)
        self._amount = Amount.decide(
            self.options,
            monitor=self._monitor,
            has_future=self._future is not None,
            validates=validates,
            saved=saved.get("amount"),
        )
        # Accelerate's wrapper tells the Trainer when an epoch ends, so only the loader inside it is read again.
        inner = getattr(loader, "base_dataloader", loader)
        self._loader: Iterable[Any] = (
            second_pass(inner) if self._future is None else independent(self._future, [inner], args.world_size)
        )
        learner = self._named.learner
        learner.mark_tables(embedding_tables(model))
        learner.total_steps, learner.may_stop_early = state.max_steps, self.options.floor is None
        self._epoch_steps = math.ceil((sized_len(loader) or 0) / args.gradient_accumulation_steps) or None
        learner.thins_updates = self._may_thin and self._amount.is_automatic and self._future is None
        self._amount.apply(learner, self.options)
        future = SECOND_PASS if self._future is None else "the given loader"
        _say(trainer, self._amount.opening(self.options, selected, future))

    # The paired step

    def on_step_begin(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        self._join_last_checkpoint(args, state, control)
        learner = self._learned().learner
        epoch_steps = self._amount.epoch_steps(self._epoch_steps, state.global_step, int(state.epoch or 0))
        learner.epoch_steps = epoch_steps or state.max_steps
        if learner.wants_future:
            self._watcher.before_step(given["model"])

    def on_pre_optimizer_step(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        self._join_last_checkpoint(args, state, control)
        learner, scaler = self._learned().learner, self._trainer.accelerator.scaler
        future = self._future_gradients(args, learner.parameters) if learner.wants_future else None
        learner.lr_scale = self._schedule.scale(given["optimizer"])
        with temporarily_unscaled(learner.parameters, None if scaler is None or has_unscaled(scaler) else scaler):
            learner.finish_step(future)

    def _future_gradients(self, args: Any, penalised: list[Tensor]) -> list[Tensor | None]:
        """Taken, averaged and clipped as the Trainer has just done with the current ones."""
        trainer, rank = self._trainer, args.process_index
        accelerator, model = trainer.accelerator, trainer.model_wrapped
        parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
        with (
            forked_randomness(self._cursor.seed("step", rank), args.device),
            self._watcher.future_step(trainer.model),
            accelerator.no_sync(model),
        ):
            stream = iter(partial(self._cursor.read, self._batches, rank), None)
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
        amount.apply(self._learned().learner, self.options)

    # Checkpoints, and the end

    def on_save(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        folder = _checkpoint_folder(args, state)
        if args.should_save and not args.save_only_model and folder.is_dir():
            progress = {"stream": self._cursor.state, "peak_lr": float(self._schedule.peak)}
            steering = {"amount": self._amount.state_dict(), "training_loss": self._training_loss.state()}
            with atomic_write(folder / STATE_FILE) as file:
                torch.save({"version": STATE_VERSION, **self._learned().state_dict(), **progress, **steering}, file)

    def _join_last_checkpoint(self, args: Any, state: Any, control: Any) -> None:
        """On SIGTERM the Trainer's own callback, which runs just before this one, saves and tells no `on_save`."""
        if control.should_training_stop and not (_checkpoint_folder(args, state) / STATE_FILE).exists():
            self.on_save(args, state, control)

    def on_train_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        if self._trainer is not None:
            _say(self._trainer, self._amount.closing(self._learned().learner))
            self._cursor.close()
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
