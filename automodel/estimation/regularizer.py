"""The λ step, shared by plain PyTorch loops, the imputers, `AMCallback` and `AMModule`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from automodel.errors import InputError, check_integer, check_version
from automodel.estimation import fusion, kernels
from automodel.estimation.gradients import Gradients, dense, future_gradients, is_regression
from automodel.estimation.options import Options
from automodel.estimation.penalties import DIRECTIONS
from automodel.estimation.rules import Clock

STATE_VERSION = 1
FLOOR_WINDOW = 25  # updates


class Regularizer:
    """Learns λ ≥ 0 to minimise ‖g_future − g_current − ∂π/∂θ‖², and adds ∂π/∂θ to the gradients.

    Call `step` between `loss.backward()` and `optimizer.step()`. It never waits for the device.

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
        floor: Keeps λ above this many standard errors of the gradient; it needs `epoch_steps`. By default 1 under
            torch's squared and Huber losses, and 0 under others or with L2, "mean" or a given `lr`.
        total_steps: The length of the run, if it is known.
        epoch_steps: The steps in one pass over the training data, if that is known.

    Attributes:
        lr_scale: Multiplies `lr`. Set it as you go to make η2 follow the schedule of the weights' learning rate.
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
        total_steps: int | None = None,
        epoch_steps: int | None = None,
    ) -> None:
        self._options = Options(penalty, per, rule, every, lr, betas, window, initial_strength, floor)
        self._rule = self._options.build_rule()
        self._direction = DIRECTIONS[penalty]
        self._parameters: list[Tensor] = []
        # The floor and the rule's state for each parameter, or under key 0 for the whole model. Made on first use.
        self._states: dict[int, list[Tensor]] = {}
        for name, steps in (("total_steps", total_steps), ("epoch_steps", epoch_steps)):
            if steps is not None:
                check_integer(name, steps, 1)
        self._steps, self._total_steps, self._epoch_steps = 0, total_steps, epoch_steps
        self._floor_height: float | None = None
        self.lr_scale = 1.0
        self._add_parameters(params)
        if not self._parameters:
            raise InputError("Regularizer was given no parameters. Pass model.parameters(), or a part of them.")

    def step(self, closure: Callable[[], Tensor]) -> None:
        """Update λ if it is due, then add the penalty. `closure` returns the loss on a future batch."""
        if all(parameter.grad is None for parameter in self._parameters):
            raise InputError("No penalised parameter has a gradient. Call loss.backward() before Regularizer.step().")
        future = None
        if self._due:
            with torch.enable_grad():
                loss = closure()
                future = future_gradients(loss, self._parameters)
            self._note_loss(loss)
        self._apply(future)

    def strengths(self) -> list[Tensor]:
        """A copy of λ for each parameter, in order: of the parameter's shape, or a scalar where λ is shared."""
        return [self._strength(index).clone() for index in range(len(self._parameters))]

    def state_dict(self) -> dict[str, Any]:
        """A copy of the state, in tensors and plain values, so that it loads with `weights_only=True`."""
        return {
            "version": STATE_VERSION,
            "layout": self._layout(),
            "steps": self._steps,
            "lr_scale": float(self.lr_scale),
            "states": {key: [tensor.clone() for tensor in state] for key, state in self._states.items()},
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a `state_dict` of the same shapes, `penalty`, `per` and `rule`."""
        check_version("This Regularizer state", state.get("version"), STATE_VERSION)
        for key, ours in self._layout().items():
            if state["layout"][key] != ours:
                raise InputError(
                    f"The saved strengths have {key}={state['layout'][key]!r}, and this run has {key}={ours!r}. "
                    "Use the model and settings that they were saved with, or start afresh."
                )
        self._steps, self.lr_scale = state["steps"], state["lr_scale"]
        self._states = {key: [tensor.clone() for tensor in saved] for key, saved in state["states"].items()}

    # The members below also serve the Lightning adapter, which takes the two halves of a step apart.

    @property
    def _due(self) -> bool:
        return self._steps % self._options.every == 0

    def _note_loss(self, loss: Tensor) -> None:
        if self._floor_height is None:
            self._floor_height = self._options.floor_height(is_regression(loss))

    def _add_parameters(self, params: Iterable[Tensor]) -> None:
        known = {id(parameter) for parameter in self._parameters}
        for parameter in [params] if isinstance(params, Tensor) else params:
            if not isinstance(parameter, Tensor) or not parameter.is_floating_point() or not parameter.is_leaf:
                raise InputError(
                    "Only real floating-point parameters can be penalised, such as those from model.parameters(); "
                    f"got {getattr(parameter, 'dtype', '')} {type(parameter).__name__}."
                )
            if id(parameter) not in known:
                known.add(id(parameter))
                self._parameters.append(parameter)

    def _replace_parameter(self, index: int, parameter: Tensor) -> None:
        self._parameters[index] = parameter
        if self._options.per != "model":
            self._states.pop(index, None)

    @torch.no_grad()
    def _apply(self, future: Gradients | None) -> None:
        """Finish a step. Without `future`, λ stays as it is."""
        trainable = [index for index, parameter in enumerate(self._parameters) if parameter.requires_grad]
        weights = sum(self._parameters[index].numel() for index in trainable)
        fused = fusion.worth_compiling(weights, self._total_steps or self._steps, self._options.every)
        updating = future is not None and bool(trainable)
        if future is not None and updating:
            self._update(trainable, future, fused)
        for index in trainable:
            if not (updating and self._update_adds_penalty(self._parameters[index])):
                kernels.add_penalty(self._parameters[index], self._strength(index), self._direction, fused)
        self._steps += 1

    def _update_adds_penalty(self, weight: Tensor) -> bool:
        return self._options.per == "weight" and weight.grad is not None and not weight.grad.is_sparse

    def _update(self, trainable: Sequence[int], future: Gradients, fused: bool) -> None:
        sharing: dict[int, list[list[Tensor]]] = {}
        gaps: dict[int, Tensor] = {}
        for index in trainable:
            weight, key, floor = self._parameters[index], self._key(index), self._state(index)[0]
            gradients = [dense(weight.grad, weight), dense(future[index], weight)]
            sharing.setdefault(key, []).append([weight, *gradients])
            gap = fusion.run(kernels.squared_gap, fused, floor.dtype, [], gradients).to(floor.device)
            gaps[key] = gaps[key] + gap if key in gaps else gap
        # After an overflow the rates are zero, which leaves the state alone without asking the device what happened.
        finite = torch.stack([gap.to(floor.device) for gap in gaps.values()]).isfinite().all()
        for key, members in sharing.items():
            self._update_one(self._states[key], members, gaps[key], finite.to(gaps[key]), fused)

    def _update_one(
        self, state: list[Tensor], members: list[list[Tensor]], squared_gap: Tensor, keep: Tensor, fused: bool
    ) -> None:
        """`members` holds the weights and both gradients of each parameter that uses this state."""
        floor, state, clock = state[0], state[1:], Clock(self._steps, self._total_steps, self.lr_scale)
        if self._options.per == "weight":
            weight = members[0][0]
            mean_mass = self._mean_mass(weight, keep)
            rise = self._move_floor(floor, squared_gap, mean_mass * weight.numel(), keep)
            scalars = [keep, floor, rise, *(keep * rate for rate in self._rule.rates(state, mean_mass, clock))]
            kernel = kernels.update_and_add if self._update_adds_penalty(weight) else kernels.update_each_weight
            fusion.run(kernel, fused, (self._rule, self._direction), scalars, [*members[0], *state])
            return
        sums = [
            fusion.run(kernels.shared_statistics, fused, self._direction, [keep.to(member[0].device)], member).to(keep)
            for member in members
        ]
        pull, mass = torch.stack(sums).sum(dim=0)
        rise = self._move_floor(floor, squared_gap, mass, keep)
        self._rule.update(
            state, pull, mass, [keep * rate for rate in self._rule.rates(state, mass, clock)], floor, rise
        )

    def _move_floor(self, floor: Tensor, squared_gap: Tensor, mass: Tensor, keep: Tensor) -> Tensor:
        """Track the standard error of an epoch's gradient, in the units of λ. Returns how far the floor rose."""
        if not self._epoch_steps or not self._floor_height:
            return torch.zeros_like(floor)
        target = (squared_gap / mass).nan_to_num_(0, 0, 0).mul_(self._floor_height**2 / self._epoch_steps)
        # A tenth of the updates so far, so that a short run forgets the large gradients that it began with.
        rate = 1 / min(1 + self._steps / self._options.every / 10, FLOOR_WINDOW)
        rise = floor.square().lerp_(target, rate).sqrt_().sub_(floor).mul_(keep)
        floor.add_(rise)
        return rise

    def _mean_mass(self, parameter: Tensor, like: Tensor) -> Tensor:
        if self._options.penalty == "l1":
            return torch.ones_like(like)
        return self._direction(parameter.to(like.dtype)).square_().mean()

    def _key(self, index: int) -> int:
        return 0 if self._options.per == "model" else index

    def _strength(self, index: int) -> Tensor:
        floor, *state = self._state(index)
        return self._rule.strength(state, floor).to(self._parameters[index].device)

    @torch.no_grad()
    def _state(self, index: int) -> list[Tensor]:
        key = self._key(index)
        sharing = self._parameters if self._options.per == "model" else [self._parameters[key]]
        if key not in self._states:
            self._states[key] = self._initial_state(sharing)
        state, owner = self._states[key], sharing[0]
        # Loaded state arrives on the CPU, and a model may move or change precision after this object is made.
        dtype = torch.promote_types(state[0].dtype, self._parameters[index].dtype)
        if (state[0].device, state[0].dtype) != (owner.device, dtype):
            state[:] = [tensor.to(owner.device, dtype) for tensor in state]
        return state

    def _initial_state(self, sharing: Sequence[Tensor]) -> list[Tensor]:
        dtype = reduce(torch.promote_types, (parameter.dtype for parameter in sharing), torch.float32)
        masses = (self._direction(parameter.to(dtype)).square_() for parameter in sharing)
        if self._options.per == "weight":
            mass = next(masses)
        else:
            mass = torch.stack([part.sum().to(sharing[0].device) for part in masses]).sum()
        strength = torch.full_like(mass, self._options.initial_strength)
        return [mass.new_zeros(()), *self._rule.initial_state(strength, mass)]

    def _layout(self) -> dict[str, Any]:
        options = self._options
        shapes = [list(parameter.shape) for parameter in self._parameters]
        return {"penalty": options.penalty, "per": options.per, "rule": options.rule, "shapes": shapes}
