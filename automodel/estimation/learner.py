"""The λ step, shared by `Regularizer`, the imputers and the callbacks."""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from automodel.compat.checkpoints import todays_learner_state
from automodel.errors import InputError, check_integer, check_version
from automodel.estimation import fusion, kernels
from automodel.estimation.floor import SHARED_PART, floor_rate, next_floor
from automodel.estimation.gradients import Gradients, dense, lookup_tables
from automodel.estimation.options import Options
from automodel.estimation.penalties import DIRECTIONS
from automodel.estimation.rules import SHORTEST_RUN, Clock, Statistics

STATE_VERSION = 3
THIN_AFTER, THINNING = 128, 4  # steps, and how many times fewer updates follow them

Members = list[list[Tensor]]  # the weights and both gradients of each parameter that shares one state


class PenaltyLearner:
    """Keeps λ, and takes a step in two halves, so that a trainer can take the future gradient in its own way.

    Before the step, `wants_future` says whether a future gradient is needed. After the backward pass, `finish_step`
    takes that gradient, updates λ, and adds the penalty to each `.grad`. It never waits for the device.

    Attributes:
        multiple: The penalty is this many times the learned λ. Held-out rows decide it.
        paired: Whether the future batch has the current batch's own rows. The gap then holds no minibatch noise, so
            the floor is measured from the current gradient.
        floor_height: The floor, in standard errors of the gradient.
        may_stop_early: Whether `total_steps` is only a cap, which the run may never come near.
        thins_updates: Whether λ is updated less often once it has settled. That suits a future that holds only noise.
        lr_scale: Multiplies the clamped Adam's learning rate.
    """

    def __init__(
        self, params: Iterable[Tensor], options: Options, total_steps: int | None = None, epoch_steps: int | None = None
    ) -> None:
        self._options = options
        self._rule = options.build_rule()
        self._direction = DIRECTIONS[options.penalty]
        self.parameters: list[Tensor] = []
        # The floor and the rule's state for each parameter, or under key 0 for the whole model. Made on first use.
        self._states: dict[int, list[Tensor]] = {}
        for name, steps in (("total_steps", total_steps), ("epoch_steps", epoch_steps)):
            if steps is not None:
                check_integer(name, steps, 1)
        self._steps, self.total_steps, self.epoch_steps = 0, total_steps, epoch_steps
        self.floor_height, self.may_stop_early = options.floor or 0.0, False
        self._tables: set[int] = set()
        self._anchors: dict[int, Tensor] = {}
        self.lr_scale: float | Tensor = 1.0
        self.multiple, self.paired, self.thins_updates = 1.0, False, False
        self.add_parameters(params)
        if not self.parameters:
            raise InputError("Regularizer was given no parameters. Pass model.parameters(), or a part of them.")

    def strengths(self) -> list[Tensor]:
        """A copy of λ for each parameter, in order: of the parameter's shape, or a scalar where λ is shared."""
        return [self.multiple * self._strength(index) for index in range(len(self.parameters))]

    def mean_strength(self) -> float:
        """The mean of λ over the weights. It waits for the device."""
        sizes = [parameter.numel() for parameter in self.parameters]
        total = sum(float(self._strength(index).mean()) * size for index, size in enumerate(sizes) if size)
        return self.multiple * total / sum(sizes)

    def state_dict(self) -> dict[str, Any]:
        """A copy of the state, in tensors and plain values, so that it loads with `weights_only=True`."""
        return {
            "version": STATE_VERSION,
            "layout": self._layout(),
            "steps": self._steps,
            "lr_scale": float(self.lr_scale),
            "multiple": float(self.multiple),
            "floor_height": float(self.floor_height),
            "tables": sorted(self._tables),
            "anchors": dict(self._anchors),
            "states": {key: [tensor.clone() for tensor in state] for key, state in self._states.items()},
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a `state_dict` of the same shapes, `penalty`, `per`, `rule` and `toward`."""
        check_version("This Regularizer state", state.get("version"), STATE_VERSION)
        state = todays_learner_state(state)
        for key, ours in self._layout().items():
            if (theirs := state["layout"][key]) != ours:
                raise InputError(
                    f"The saved strengths have {key}={theirs!r}, and this run has {key}={ours!r}. "
                    "Use the model and settings that they were saved with, or start afresh."
                )
        self._steps, self.lr_scale, self.multiple = state["steps"], state["lr_scale"], state["multiple"]
        self._states = {key: [tensor.clone() for tensor in saved] for key, saved in state["states"].items()}
        self._tables, self._anchors = set(state["tables"]), dict(state["anchors"])
        if self._options.floor is None:
            self.floor_height = state["floor_height"]

    @property
    def wants_future(self) -> bool:
        """Whether this step updates λ, and so needs a future gradient."""
        return self.multiple > 0 and self._steps % self._every == 0

    @property
    def _every(self) -> int:
        return self._options.every * (THINNING if self.thins_updates and self._steps >= THIN_AFTER else 1)

    def note_loss(self, loss: Tensor) -> None:
        """Find the lookup tables that this loss reads."""
        self.mark_tables(lookup_tables(loss))

    def mark_tables(self, tables: Iterable[Tensor]) -> None:
        """Penalise these only where a batch reads them, so that the rows of rare and unseen items are kept."""
        if ids := set(map(id, tables)):
            self._tables.update(index for index, parameter in enumerate(self.parameters) if id(parameter) in ids)

    def _note_start(self, index: int) -> None:
        if self._options.toward == "start":
            self._anchors[index] = self.parameters[index].detach().clone()

    def absorb_multiple(self) -> None:
        """Make the multiple 1, and scale λ so that the penalty stays as it is."""
        for floor, strength, *_ in self._states.values():
            floor.mul_(self.multiple)
            strength.mul_(self.multiple)
        self.multiple = 1.0

    def add_parameters(self, params: Iterable[Tensor]) -> None:
        """Penalise these too, from now on."""
        known = {id(parameter) for parameter in self.parameters}
        for parameter in [params] if isinstance(params, Tensor) else params:
            if not isinstance(parameter, Tensor) or not parameter.is_floating_point() or not parameter.is_leaf:
                raise InputError(
                    "Only real floating-point parameters can be penalised, such as those from model.parameters(); "
                    f"got {getattr(parameter, 'dtype', '')} {type(parameter).__name__}."
                )
            if id(parameter) not in known:
                known.add(id(parameter))
                self.parameters.append(parameter)
                self._note_start(len(self.parameters) - 1)

    def replace_parameter(self, index: int, parameter: Tensor) -> None:
        """Put a new tensor in the place of an old one, and forget the old one's λ."""
        self.parameters[index] = parameter
        if self._options.per != "model":
            self._states.pop(index, None)
        self._tables.discard(index)
        self._note_start(index)

    @torch.no_grad()
    def finish_step(self, future: Gradients | None) -> None:
        """Update λ from the future gradient, and add the penalty. Without `future`, λ stays as it is."""
        if not self.multiple:
            return  # The clock stands still too, so that λ starts as it would at the start of a run.
        trainable = [index for index, parameter in enumerate(self.parameters) if parameter.requires_grad]
        weights = sum(self.parameters[index].numel() for index in trainable)
        fused = fusion.worth_compiling(weights, self._assumed_length(10) or self._steps, self._options.every)
        if future is not None and trainable:
            self._update(trainable, future, fused)
        for index in trainable:
            if future is None or not self._update_adds_penalty(index):
                parameter, strength = self.parameters[index], self._strength(index)
                offset, is_table = self._offset(index), index in self._tables
                kernels.add_penalty(parameter, strength, self._direction, fused, self.multiple, offset, is_table)
        self._steps += 1

    def _assumed_length(self, factor: int) -> int | None:
        """A run that may stop early is taken to last at most `factor` times as long as it has so far."""
        if self.total_steps is None or not self.may_stop_early:
            return self.total_steps
        return min(self.total_steps, factor * max(self._steps, SHORTEST_RUN // 2))

    def _update_adds_penalty(self, index: int) -> bool:
        grad = self.parameters[index].grad
        return self._options.per == "weight" and grad is not None and not grad.is_sparse and index not in self._tables

    def _update(self, trainable: Sequence[int], future: Gradients, fused: bool) -> None:
        sharing: dict[int, Members] = {}
        gaps: dict[int, Tensor] = {}
        for index in trainable:
            weight, key, floor = self.parameters[index], self._key(index), self._shaped_floor(index)
            gradients = [dense(weight.grad, weight), dense(future[index], weight)]
            sharing.setdefault(key, []).append([self._offset(index), *gradients])
            measure = kernels.twice_squared_current if self.paired else kernels.squared_gap
            gap = fusion.run(measure, fused, floor.dtype, [], gradients).to(floor.device)
            gaps[key] = gaps[key] + gap if key in gaps else gap
        # After an overflow the rates are zero, which leaves the state alone without asking the device what happened.
        finite = torch.stack([gap.to(floor.device) for gap in gaps.values()]).isfinite().all()
        update = self._update_each_weight if self._options.per == "weight" else self._update_shared
        for key, members in sharing.items():
            update(key, members, gaps[key], finite.to(gaps[key]), fused)

    def _update_shared(self, key: int, members: Members, squared_gap: Tensor, usable: Tensor, fused: bool) -> None:
        floor, *state = self._states[key]
        sums = [
            fusion.run(kernels.shared_statistics, fused, self._direction, [usable.to(member[0].device)], member)
            for member in members
        ]
        seen = Statistics(*torch.stack([part.to(usable) for part in sums]).sum(dim=0))
        floor_change = self._move_floor(floor, squared_gap, seen.squared_direction, usable)
        self._rule.update(state, seen, self._rates(state, seen.squared_direction, usable), floor, floor_change)

    def _update_each_weight(self, key: int, members: Members, squared_gap: Tensor, usable: Tensor, fused: bool) -> None:
        (floor, *state), (tensors,) = self._states[key], members
        mean_squared_direction, size = torch.ones_like(usable), tensors[0].numel()
        if self._options.penalty != "l1":
            mean_squared_direction = self._direction(tensors[0].to(usable.dtype)).square_().mean()
        rates = self._rates(state, mean_squared_direction, usable)
        # Without a floor, the λ of a weight that never has a gradient stays at zero by itself.
        spares_unused = self._options.rule == "adam" and self.floor_height > 0
        how = kernels.Update(self._rule, self._direction, spares_unused, self._update_adds_penalty(key))
        if self._has_own_floors():
            shared = squared_gap * (self._floor_scale() * SHARED_PART**2 / max(size, 1))
            scalars = [usable, self._floor_scale(), shared, usable * floor_rate(self._steps / self._every)]
            fusion.run(kernels.over_own_floor, fused, how, [*scalars, self.multiple, *rates], [*tensors, floor, *state])
        else:
            scalars = [usable, floor, self._move_floor(floor, squared_gap, mean_squared_direction * size, usable)]
            fusion.run(kernels.update_each, fused, how, [*scalars, self.multiple, *rates], [*tensors, *state])

    def _rates(self, state: Sequence[Tensor], squared_direction: Tensor, usable: Tensor) -> list[Tensor]:
        clock = Clock(self._steps, self._assumed_length(2), self.lr_scale, self._every)
        return [usable * rate for rate in self._rule.rates(state, squared_direction, clock)]

    def _has_own_floors(self) -> bool:
        """Trusted labels leave a paired gap at zero and λ on its floor, so there each weight needs its own."""
        return self.paired and self._options.per == "weight" and bool(self.epoch_steps)

    def _floor_scale(self) -> float:
        return self.floor_height**2 / self.epoch_steps if self.epoch_steps else 0.0

    def _move_floor(self, floor: Tensor, squared_gap: Tensor, squared_direction: Tensor, usable: Tensor) -> Tensor:
        """Track the standard error of an epoch's gradient, in the units of λ. Returns how far the floor rose."""
        if not self._floor_scale():
            return torch.zeros_like(floor)
        moved = next_floor(floor, squared_gap, squared_direction, self._floor_scale(), self._steps / self._every)
        floor_change = moved.sub_(floor).mul_(usable)
        floor.add_(floor_change)
        return floor_change

    def _offset(self, index: int) -> Tensor:
        """The parameter, less the point that the penalty draws it to."""
        parameter = self.parameters[index]
        if index not in self._anchors:
            return parameter
        self._anchors[index] = self._anchors[index].to(parameter)
        return parameter - self._anchors[index]

    def _key(self, index: int) -> int:
        return 0 if self._options.per == "model" else index

    def _strength(self, index: int) -> Tensor:
        floor, *state = self._state(index)
        return self._rule.strength(state, floor).to(self.parameters[index].device)

    def _shaped_floor(self, index: int) -> Tensor:
        """A fit may go on from the state of one whose floors were of the other kind."""
        state = self._state(index)
        if self._has_own_floors() and state[0].shape != state[1].shape:
            state[0] = torch.empty_like(state[1]).copy_(state[0])
        elif not self._has_own_floors() and state[0].ndim:
            state[0] = state[0].square().mean().sqrt()
        return state[0]

    def _state(self, index: int) -> list[Tensor]:
        key = self._key(index)
        if key not in self._states:
            sharing = range(len(self.parameters)) if self._options.per == "model" else [key]
            self._states[key] = self._initial_state([self._offset(member).detach() for member in sharing])
        state, owner = self._states[key], self.parameters[key]
        # Loaded state arrives on the CPU, and a model may move or change precision after this object is made.
        dtype = torch.promote_types(state[0].dtype, self.parameters[index].dtype)
        if (state[0].device, state[0].dtype) != (owner.device, dtype):
            state[:] = [tensor.to(owner.device, dtype) for tensor in state]
        return state

    def _initial_state(self, sharing: Sequence[Tensor]) -> list[Tensor]:
        dtype = reduce(torch.promote_types, (parameter.dtype for parameter in sharing), torch.float32)
        squares = (self._direction(parameter.to(dtype)).square_() for parameter in sharing)
        if self._options.per == "weight":
            squared_direction = next(squares)
        else:
            squared_direction = torch.stack([part.sum().to(sharing[0].device) for part in squares]).sum()
        strength = torch.full_like(squared_direction, self._options.initial_strength)
        return [squared_direction.new_zeros(()), *self._rule.initial_state(strength, squared_direction)]

    def _layout(self) -> dict[str, Any]:
        form = {name: getattr(self._options, name) for name in ("penalty", "per", "rule", "toward")}
        return form | {"shapes": [list(parameter.shape) for parameter in self.parameters]}
