"""The set-ups in which the paired step would be wrong. Each is refused, with the reason and the remedy."""

import inspect
from collections.abc import Collection, Iterable, Iterator

import lightning.pytorch as L
from torch import Tensor
from torch.optim import LBFGS, Optimizer
from torch.utils.data import Dataset

from automodel.errors import InputError, check_choice
from automodel.estimation.gradients import refuse_private_training
from automodel.estimation.internals import averages_models

_USE_REGULARIZER = "Use automodel.Regularizer, and call its step() between the backward pass and the optimizer's step."

# By name, because each class exists under both of Lightning's import names.
_SHARDED = {
    "FSDPStrategy": "FSDP",
    "XLAFSDPStrategy": "FSDP",
    "ModelParallelStrategy": "FSDP or tensor parallelism",
    "DeepSpeedStrategy": "DeepSpeed",
}


def check_arguments(future: object, monitor: object, mode: object, params: object) -> None:
    """Refuse arguments of the wrong kind, and a `mode` without a `monitor`."""
    if future is not None and (
        isinstance(future, str | Tensor | Dataset | Iterator) or not isinstance(future, Iterable)
    ):
        raise InputError(
            f"future must be a DataLoader, or another loader that can be read many times; got {type(future).__name__}. "
            "Wrap the data in a DataLoader whose batches look like the training batches."
        )
    if params is not None and not callable(params):
        raise InputError("params must be a function (name, parameter) -> bool, such as lambda name, p: p.ndim > 1.")
    if monitor is not None and not isinstance(monitor, str):
        raise InputError(f"monitor={monitor!r} is not valid. Give the name of a logged figure, such as 'val_loss'.")
    if mode is not None:
        check_choice("mode", mode, ("min", "max"))
        if monitor is None:
            raise InputError("mode says whether the monitored figure should fall or rise. Pass monitor=... too.")


def check_setup(trainer: L.Trainer, module: L.LightningModule) -> None:
    """Refuse a strategy or a kind of module under which a second gradient cannot be taken."""
    for kind in type(trainer.strategy).__mro__:
        if kind.__name__ in _SHARDED:
            raise InputError(
                f"AMCallback does not work with {_SHARDED[kind.__name__]}, which shards the weights or their "
                "gradients, so that a second gradient cannot be taken beside the first. Use strategy='ddp'."
            )
    if averages_models(trainer.strategy):
        raise InputError(
            "AMCallback does not work with post-local SGD, where the ranks' gradients differ and so would their λ. "
            "Use strategy='ddp' without model_averaging_period."
        )
    if sum(hasattr(callback, "brought_by_module") for callback in trainer.callbacks) > 1:  # type: ignore[attr-defined]
        raise InputError(
            "The Trainer has two AMCallbacks, and the second would take the first's penalty for part of the gradient. "
            "Keep one."
        )
    if not module.automatic_optimization:
        raise InputError(
            "AMCallback does not work with manual optimization: it calls training_step on a future batch, which "
            f"would then step your optimizers too. {_USE_REGULARIZER}"
        )
    if "dataloader_iter" in inspect.signature(module.training_step).parameters:
        raise InputError(
            "AMCallback does not work with a training_step that takes dataloader_iter, since it cannot hand it a "
            "future batch. Take (batch, batch_idx) instead, or use automodel.Regularizer with manual optimization."
        )


def check_optimizer(trainer: L.Trainer) -> None:
    """Refuse an optimizer that would not follow the penalised gradient."""
    for optimizer in trainer.optimizers:
        refuse_private_training(trainer.lightning_module.parameters(), optimizer)
    if any(isinstance(optimizer, LBFGS) for optimizer in trainer.optimizers):
        raise InputError(
            "AMCallback does not work with LBFGS, whose line search needs a loss that agrees with the gradient, while "
            "the penalty is added to the gradient alone. Use a first-order optimizer such as SGD or Adam."
        )


def check_something_to_penalise(names: Collection[str]) -> None:
    """Refuse a run in which the callback would do nothing."""
    if not names:
        raise InputError(
            "AMCallback found no parameter to penalise. It takes the trainable tensors in the optimizer that have two "
            "or more dimensions, or those that `params` accepts. Unfreeze some, or pass params=lambda name, p: ..."
        )


def check_backward_passes(count: int) -> None:
    """Refuse an optimizer that runs its closure twice for one batch."""
    if count > 1:
        raise InputError(
            "AMCallback saw two backward passes for one batch. An optimizer that calls its closure again, as SAM and "
            f"line searches do, would get the penalty twice. Use manual optimization instead. {_USE_REGULARIZER}"
        )


def has_weight_decay(optimizer: Optimizer, penalised: Collection[Tensor]) -> bool:
    """Whether the optimizer decays any of these tensors."""
    ids = set(map(id, penalised))
    groups = optimizer.param_groups
    return any(group.get("weight_decay") and not ids.isdisjoint(map(id, group["params"])) for group in groups)
