"""Auto-Modeling in a plain PyTorch loop."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from automodel.errors import InputError
from automodel.estimation.gradients import future_gradients, mean_over_process_group, refuse_private_training
from automodel.estimation.learner import PenaltyLearner
from automodel.estimation.options import Options
from automodel.estimation.scaling import ScaleCheck, divided, loss_scale, temporarily_unscaled


class Regularizer:
    """Learns λ ≥ 0 to minimise ‖g_future − g_current − ∂π/∂θ‖², and adds ∂π/∂θ to the gradients.

    Call `step` between `loss.backward()` and `optimizer.step()`. After its first step it never waits for the device.
    In a distributed run it averages the future gradient over the ranks, as DDP does, so every rank must call `step`.

    Args:
        params: The tensors to penalise. Frozen ones are passed over for as long as they are frozen.
        penalty: "l1" for Σ λ|θ|, or "l2" for Σ λθ².
        per: One λ for each "weight", each "tensor", or the whole "model".
        rule: "adam" is the paper's clamped Adam. "mean" tracks the minimiser with running means.
        every: Steps between updates of λ. The other steps need no future batch.
        lr: The clamped Adam's learning rate, η2. By default it follows the gradients' scale and the run's length.
        betas: The clamped Adam's decay rates, per step.
        window: The number of updates that "mean" averages over. By default it grows with the run.
        initial_strength: Where λ starts.
        floor: Keeps λ above this many standard errors of the gradient; it needs `epoch_steps`. By default 0.
            1 is a strong penalty, which suits noisy targets and harms precise ones.
        toward: Draws the weights toward "zero", or toward their values at the "start", as L2-SP does in fine-tuning.
        total_steps: The length of the run, if it is known.
        epoch_steps: The steps in one pass over the training data, if that is known.
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        *,
        penalty: str = Options.penalty,
        per: str = Options.per,
        rule: str = Options.rule,
        every: int = Options.every,
        lr: float | None = Options.lr,
        betas: tuple[float, float] = Options.betas,
        window: int | None = Options.window,
        initial_strength: float = Options.initial_strength,
        floor: float | None = Options.floor,
        toward: str = Options.toward,
        total_steps: int | None = None,
        epoch_steps: int | None = None,
    ) -> None:
        options = Options(penalty, per, rule, every, lr, betas, window, initial_strength, floor, toward)
        self._learner = PenaltyLearner(params, options, total_steps, epoch_steps)
        self._check_scale = ScaleCheck()

    @property
    def lr_scale(self) -> float:
        """Multiplies `lr`. Set it as you go to make η2 follow the schedule of the weights' learning rate."""
        return float(self._learner.lr_scale)

    @lr_scale.setter
    def lr_scale(self, scale: float) -> None:
        self._learner.lr_scale = scale

    def step(self, closure: Callable[[], Tensor], scaler: Any = None) -> None:
        """Update λ if it is due, then add the penalty.

        Args:
            closure: Returns the loss on a future batch, not scaled.
            scaler: The loop's `GradScaler`, if it has one. `scaler.unscale_` may come before this call or after it.
        """
        learner = self._learner
        parameters = learner.parameters
        if all(parameter.grad is None for parameter in parameters):
            raise InputError("No penalised parameter has a gradient. Call loss.backward() before Regularizer.step().")
        refuse_private_training(parameters)
        if any(map(torch.nn.parameter.is_lazy, parameters)):
            raise InputError(
                "A lazy layer has not been used yet, so its weights have no shape. Run it once, or leave its "
                "parameters out of those that you give to Regularizer."
            )
        scaler = scaler if scaler is not None and scaler.is_enabled() else None
        future = None
        if learner.wants_future:
            with torch.enable_grad():
                loss = closure()
                future = future_gradients(loss if scaler is None else scaler.scale(loss), parameters)
            learner.note_loss(loss)
            future = mean_over_process_group(future, parameters)
            if scaler is not None:
                future = divided(future, loss_scale(scaler, parameters[0]))
        with temporarily_unscaled(parameters, scaler):
            if future is not None:
                self._check_scale(parameters, future)
            learner.finish_step(future)

    def strengths(self) -> list[Tensor]:
        """A copy of λ for each parameter, in order: of the parameter's shape, or a scalar where λ is shared."""
        return self._learner.strengths()

    def state_dict(self) -> dict[str, Any]:
        """A copy of the state, in tensors and plain values, so that it loads with `weights_only=True`."""
        return self._learner.state_dict()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a `state_dict` of the same shapes, `penalty`, `per` and `rule`."""
        self._learner.load_state_dict(state)
