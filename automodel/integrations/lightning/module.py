"""A ready `LightningModule` for the whole method."""

from typing import Any

import lightning.pytorch as L
from torch import Tensor, nn

from automodel.errors import InputError
from automodel.estimation.options import Options
from automodel.fitting.fields import as_pair
from automodel.fitting.schedule import Schedule
from automodel.integrations.lightning.callback.callback import AMCallback
from automodel.integrations.lightning.plain_module import PlainModule
from automodel.integrations.lightning.protocols import ServesSoftTargets


class AMModule(PlainModule):
    """Trains `model` by SGD with momentum, and its λ from the gap between the current and future streams.

    The paired step is `AMCallback`'s: the module brings one of its own, unless the Trainer already has one.
    For regression, `model` learns the standardised target; the module itself predicts in the target's units.

    Args:
        model: Gives a logit for each class or label, or one output for each number.
        task: "classification", "multilabel" or "regression".
        lr: The weights' peak learning rate, η1.
        momentum: SGD's momentum, ρ.
        lr_decay: Multiplies both learning rates after each epoch. By default they ramp up and follow a cosine.
        penalty: "l1" or "l2".
        per: One λ for each "weight", each "tensor", or the whole "model".
        rule: "adam" is the paper's clamped Adam. "mean" tracks the minimiser with running means.
        every: Steps between updates of λ.
        strength_lr: The clamped Adam's learning rate, η2.

    Attributes:
        model: The network, whose weights the module trains in place.
    """

    def __init__(
        self,
        model: nn.Module,
        task: str = "classification",
        *,
        lr: float = Schedule.lr,
        momentum: float = Schedule.momentum,
        lr_decay: float | None = Schedule.lr_decay,
        penalty: str = Options.penalty,
        per: str = Options.per,
        rule: str = Options.rule,
        every: int = Options.every,
        strength_lr: float | None = Options.lr,
    ) -> None:
        super().__init__(model, task, lr=lr, momentum=momentum, lr_decay=lr_decay)
        self._own_callback = AMCallback(penalty=penalty, per=per, rule=rule, every=every, lr=strength_lr)
        self._own_callback.brought_by_module = True
        self._callback = self._own_callback
        self.hparams.update(penalty=penalty, per=per, rule=rule, every=every, strength_lr=strength_lr)

    def strengths(self) -> dict[str, Tensor]:
        """A copy of λ for each penalised parameter, under its name in this module."""
        return self._callback.strengths()

    def reads_soft_targets(self) -> bool:
        """Whether `AMDataModule` may give it class probabilities. A subclass's own step may expect labels."""
        return type(self).training_step is AMModule.training_step

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        inputs, targets = as_pair(batch)
        data = self._trainer and self.trainer.datamodule  # type: ignore[attr-defined]
        # A future batch holds its own.
        soft = data.soft_targets() if isinstance(data, ServesSoftTargets) and not AMCallback.is_future_step() else None
        return super().training_step((inputs, targets if soft is None else soft))

    def configure_callbacks(self) -> list[L.Callback]:
        present = [item for item in self.trainer.callbacks if isinstance(item, AMCallback)]  # type: ignore[attr-defined]
        users = [item for item in present if not item.brought_by_module]
        if not users:
            self._callback = self._own_callback
            return [] if self._callback in present else [self._callback]
        if self._own_callback.options != Options():
            raise InputError(
                "Both AMModule and the Trainer's AMCallback say how to learn λ. "
                "Give penalty, per, rule, every and the learning rate to the callback alone, or remove it."
            )
        self._callback = users[0]
        return []

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """`load_from_checkpoint` has no Trainer to restore callbacks, and λ belongs with the weights."""
        state = checkpoint.get("callbacks", {}).get(self._callback.state_key)
        if self._trainer is None and state:
            self._callback.load_state_dict(state)
            self._callback.attach(self)
