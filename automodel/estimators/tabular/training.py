"""Training many networks in one loop, each on its own rows and with its own λ."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.optim.adam import adam

from automodel.arrays import Array
from automodel.estimation.floor import next_floor
from automodel.estimation.penalties import DIRECTIONS
from automodel.models.ensemble.network import HIDDEN_LAYERS, Networks, take_members

BETAS = (0.9, 0.95)
MATRICES = {"embedding_weight", *(f"weight{layer}" for layer in range(HIDDEN_LAYERS))}  # Muon trains these.
# Two odd polynomials that, one after the other, take singular values from 0.03 to 1 to near 1.
FLATTENING = ((8.157, -22.48, 15.88), (2.828, -1.967, 0.35))
MATRIX_STEP = 0.4  # the size of a matrix's step for each weight, in learning rates
DECAY = 0.15  # of a matrix at each step, in learning rates
USUAL_STEPS = 200  # A longer run takes smaller steps, and decays no more in all.
FLOOR_EVERY = 4  # steps
# The floor takes a batch's gradient for noise. If a batch counted as most of the rows, λ would outweigh any signal.
LARGEST_SHARE = 0.25
COLUMN_HEIGHT = 3.0  # An input's λ is this many times as far above its floor as a layer's.
RAMP = 0.05  # of the run
DROPOUT_UNTIL = 0.7  # of the run; without its noise, the last steps can fit a clean target closely
MASK_OFFSETS = 10_007
STEPS_DRAWN_AHEAD = 256


@dataclass(frozen=True)
class Schedule:
    """How the networks are trained. `penalty` is a key of `DIRECTIONS`."""

    steps: int
    batch_size: int
    lr: float
    dropout: float
    penalty: str

    @property
    def pace(self) -> float:
        """The share of `lr` and of `DECAY` that suits a run of this length."""
        return min(1, math.sqrt(USUAL_STEPS / self.steps))

    def lr_at(self, step: int) -> float:
        """A short ramp, and a straight line down to zero."""
        done = (step + 0.5) / self.steps
        return self.pace * self.lr * min(done / RAMP, 1 - done)


class RowStream:
    """One member's rows, epoch after epoch. A row of weight w comes w times an epoch, rounded up or down at random."""

    def __init__(self, rows: Array, weights: Array, seed: int) -> None:
        """`weights` are those of these rows."""
        self._rows, self._rng, self._waiting = rows, np.random.default_rng(seed), rows[:0]
        self._ends = np.cumsum(weights / weights.mean())
        # Unequal weights leave the mean gradient as noisy as fewer rows would.
        self.effective_rows = float(weights.sum() ** 2 / np.square(weights).sum())

    def take(self, count: int) -> Array:
        """The next `count` rows."""
        epochs, size = [self._waiting], len(self._rows)
        for _ in range(-((len(self._waiting) - count) // size)):
            places = np.searchsorted(self._ends, np.arange(size) + self._rng.random()).clip(max=size - 1)
            epochs.append(self._rows[self._rng.permutation(places)])
        taken, self._waiting = np.split(np.concatenate(epochs), [count])
        return taken


class BatchedTrainer:
    """Trains all members at once. No member affects another, so each ends as it would if trained alone.

    A member's λ is its multiple of the floor, which is measured from its own gradient: for each layer, and for the
    scale of each input. The loop never waits for the device. `targets` have a column for each output, and `activate`
    turns scores into predictions of them. `inputs` may hold several versions of all rows, one after another.
    """

    def __init__(
        self,
        networks: Networks,
        inputs: Tensor,
        targets: Tensor,
        activate: Callable[[Tensor], Tensor],
        streams: Sequence[RowStream],
        multiples: Sequence[float],
        schedule: Schedule,
        seed: int,
    ) -> None:
        self.networks, self.steps_done = networks.to(inputs.device), 0
        self._inputs, self._targets, self._streams, self.schedule = inputs, targets, list(streams), schedule
        self._activate, self._direction = activate, DIRECTIONS[schedule.penalty]
        self._multiples = inputs.new_tensor(multiples).view(-1, 1, 1)
        self._penalised = np.array(multiples) > 0  # On the host, where asking costs no wait.
        self._batch_shares = inputs.new_tensor([schedule.batch_size / one.effective_rows for one in streams])
        self._batch_shares = self._batch_shares.clamp(max=LARGEST_SHARE).view(-1, 1, 1)
        parameters = self._parameters()
        self._means = {name: torch.zeros_like(array) for name, array in parameters.items()}
        self._squares = {name: torch.zeros_like(array) for name, array in parameters.items()}
        self._counts = {name: inputs.new_zeros(()) for name in parameters}
        layers = {name: array.new_zeros(len(array), 1, 1) for name, array in parameters.items() if "weight" in name}
        self._floors = layers | {"input_scale": torch.zeros_like(parameters["input_scale"])}
        self.strengths = dict(self._floors)  # for each penalised array, the λ of each member that has it
        # Drawing a mask costs more than the layer that it masks, so every mask is a window on one long one.
        self._rng, width = np.random.default_rng(seed), parameters["bias0"].shape[1]
        kept = self._rng.random(width * schedule.batch_size + MASK_OFFSETS) >= schedule.dropout
        self._masks = inputs.new_tensor(kept / (1 - schedule.dropout))

    def train_until(self, step: int) -> None:
        """Go on to this step of the schedule."""
        size = self.schedule.batch_size
        parameters = {name: array.requires_grad_() for name, array in self._parameters().items()}
        while (steps := min(step - self.steps_done, STEPS_DRAWN_AHEAD)) > 0:
            rows = np.stack([stream.take(steps * size).reshape(steps, size) for stream in self._streams], axis=1)
            for batch in torch.from_numpy(rows).to(self._inputs.device):
                gradients = self._gradients(parameters, batch)
                with torch.no_grad():
                    if self._penalised.any():
                        self._add_penalty(parameters, gradients)
                    self._update(parameters, gradients)
                self.steps_done += 1

    def keep(self, members: Tensor) -> None:
        """Stop training all other members."""
        self.networks = self.networks.select(members)
        self._streams = [self._streams[member] for member in members.tolist()]
        self._multiples = take_members(self._multiples, members)
        self._penalised = self._penalised[members.tolist()]
        self._batch_shares = take_members(self._batch_shares, members)
        for state in (self._means, self._squares, self._floors, self.strengths):
            state.update({name: take_members(array, members) for name, array in state.items()})

    def _parameters(self) -> dict[str, Tensor]:
        return {name: array for name, array in self.networks.arrays().items() if _is_trained(array)}

    def _gradients(self, parameters: dict[str, Tensor], batch: Tensor) -> dict[str, Tensor]:
        drops = self.schedule.dropout and self.steps_done < DROPOUT_UNTIL * self.schedule.steps
        inputs = self._inputs.index_select(0, batch.flatten()).unflatten(0, batch.shape).mT
        scores = self.networks.each(inputs, self._drop if drops else None)
        # The slope of the log loss, and of half the squared error, is the prediction less the target.
        errors = self._activate(scores.detach()) - self._targets[batch % len(self._targets)].mT
        gradients = torch.autograd.grad(scores, list(parameters.values()), errors / batch.shape[1])
        # The fused Adam reads memory in order, whatever the strides say.
        return {name: gradient.contiguous() for name, gradient in zip(parameters, gradients, strict=True)}

    def _drop(self, hidden: Tensor) -> Tensor:
        start, shape = self._rng.integers(MASK_OFFSETS), hidden.shape[1:]
        return hidden * self._masks[start : start + shape.numel()].view(shape)

    def _add_penalty(self, parameters: dict[str, Tensor], gradients: dict[str, Tensor]) -> None:
        updates, since_update = divmod(self.steps_done, FLOOR_EVERY)
        for name in self._floors.keys() & parameters.keys():
            gradient, direction, floor = gradients[name], self._direction(parameters[name]), self._floors[name]
            strength = self.strengths[name]  # from earlier batches alone
            if not since_update:
                squares = 2 * gradient.square().sum_to_size(floor.shape), direction.square().sum_to_size(floor.shape)
                self._floors[name] = floor = next_floor(floor, *squares, self._batch_shares[: len(floor)], updates)
                height = COLUMN_HEIGHT if name == "input_scale" else 1
                self.strengths[name] = self._multiples[: len(floor)] * floor * height
            gradient.addcmul_(strength, direction)

    def _update(self, parameters: dict[str, Tensor], gradients: dict[str, Tensor]) -> None:
        lr, others = self.schedule.lr_at(self.steps_done), [name for name in parameters if name not in MATRICES]
        for name in MATRICES & parameters.keys():
            matrix, gradient = parameters[name], gradients[name]
            step = flattened(gradient.lerp_(self._means[name].lerp_(gradient, 1 - BETAS[0]), BETAS[0]))
            matrix.mul_(1 - lr * DECAY * self.schedule.pace)
            matrix.sub_(step, alpha=lr * MATRIX_STEP * math.sqrt(max(matrix.shape[1:])))
        # The function and not the class, whose state could not follow `keep`, and which takes seconds to import.
        tensors = (parameters, gradients, self._means, self._squares, self._counts)
        weights, slopes, means, squares, counts = ([state[name] for name in others] for state in tensors)
        adam(
            *(weights, slopes, means, squares, [], counts),
            fused=True,
            amsgrad=False,
            beta1=BETAS[0],
            beta2=BETAS[1],
            lr=lr,
            weight_decay=0.0,
            eps=1e-8,
            maximize=False,
        )


def flattened(matrices: Tensor) -> Tensor:
    """Muon's step: each matrix with its singular values brought near 1, so that weak directions are learnt too.

    torch's own Muon takes one matrix at a time, and half precision.
    """
    if matrices.shape[1] > matrices.shape[2]:
        return flattened(matrices.mT).mT
    matrices = matrices / torch.linalg.vector_norm(matrices, dim=(1, 2), keepdim=True).add_(1e-12)
    for linear, cubic, quintic in FLATTENING:
        square = matrices @ matrices.mT
        factor = torch.baddbmm(square, square, square, beta=cubic, alpha=quintic)
        matrices = torch.baddbmm(matrices, factor, matrices, beta=linear)
    return matrices


def _is_trained(array: Tensor) -> bool:
    return array.is_floating_point() and array.numel() > 0
