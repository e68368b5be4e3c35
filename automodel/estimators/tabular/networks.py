"""The ensemble's networks: a race between a few designs, each trained on every fold."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from automodel.defaults import ENSEMBLE
from automodel.errors import DivergenceError, InputError, check_choice, check_integer, check_number
from automodel.estimation.penalties import DIRECTIONS
from automodel.estimators.tabular.problem import Candidate, Problem
from automodel.estimators.tabular.training import BatchedTrainer, RowStream, Schedule
from automodel.fitting.runtime.placement import TorchSettings
from automodel.models.ensemble.network import HIDDEN_LAYERS, Networks
from automodel.seeds import derive_seed
from automodel.selection.chooser import clearly_worse

KIND = "networks"
CUT_AT = 0.25  # of the run
FINALISTS = 2
FAR_BEHIND = 1.2  # times the leader's loss. Less than that can be made up, or be of use in the average.
AVERAGED_STEPS = 12
LAYER_NAMES = {"input_scale": "inputs", "embedding_weight": "embeddings"}
LAYER_NAMES |= {f"weight{layer}": f"layer {layer + 1}" for layer in range(HIDDEN_LAYERS + 1)}
NETWORK_COST = 0.4  # see `Candidate.cost`
LARGE = 5000  # rows


@dataclass(frozen=True)
class NetworkOptions:
    """How the networks are built and trained. What is None follows the number of rows.

    `multiples` are the candidates for λ, as multiples of its floor. `length` shortens the run, for a trial.
    """

    width: int | None = ENSEMBLE["width"]
    epochs: int | None = ENSEMBLE["epochs"]
    batch_size: int = ENSEMBLE["batch_size"]
    lr: float = ENSEMBLE["lr"]
    dropout: float = ENSEMBLE["dropout"]
    penalty: str = ENSEMBLE["penalty"]
    multiples: Sequence[float] = tuple(ENSEMBLE["multiples"])
    device: str | torch.device = "cpu"
    length: float = 1.0

    def __post_init__(self) -> None:
        for name in ("width", "epochs", "batch_size"):
            if getattr(self, name) is not None:
                check_integer(name, getattr(self, name), 1)
        check_number("lr", self.lr, positive=True)
        check_number("dropout", self.dropout, below=1)
        check_choice("penalty", self.penalty, DIRECTIONS)
        if np.ndim(self.multiples) != 1 or not len(self.multiples):
            raise InputError(f"multiples={self.multiples!r} is not valid. Give a list of one or more, such as [0, 1].")
        if torch.device(self.device).type == "meta":
            raise InputError("device='meta' holds no values to train on. Give cpu, auto, or a GPU such as cuda.")
        for multiple in self.multiples:
            check_number("multiples", multiple)

    def schedule(self, rows: int) -> Schedule:
        """For members that each train on about this many rows."""
        batch_size = min(self.batch_size, rows)
        if self.epochs is None:
            # At most 150 epochs for a small table, and at least 4 for a large one.
            seen = max(min(256 * max(150, 4.5 * math.sqrt(rows)), 150 * rows), 4 * rows)
        else:
            seen = self.epochs * rows
        return Schedule(math.ceil(self.length * seen / batch_size), batch_size, self.lr, self.dropout, self.penalty)


class Design(NamedTuple):
    """What sets one candidate apart: whether it embeds numbers, and its λ as a multiple of the floor."""

    embeds: bool
    multiple: float


class Entry(NamedTuple):
    """A design's networks at their best, with the λ that each layer then had, averaged over the folds."""

    candidate: Candidate
    strengths: dict[str, Tensor]


def designs_for(problem: Problem, multiples: Sequence[float]) -> list[Design]:
    """One for each multiple, after one that embeds. That is for fine detail, which only the mildest penalty leaves."""
    plain = [Design(False, multiple) for multiple in sorted(set(map(float, multiples)))]
    return [Design(True, plain[0].multiple), *plain] if len(_numbers(problem)) else plain


def _numbers(problem: Problem) -> Tensor:
    return torch.from_numpy(np.flatnonzero([len(np.unique(column)) > 2 for column in problem.whole.inputs.T]))


def race_networks(
    problem: Problem,
    options: NetworkOptions,
    designs: Sequence[Design],
    on_progress: Callable[[float], None] = lambda share: None,
) -> dict[Design, Entry]:
    """Train every design on every fold, in one batch. After a quarter of the run only the leaders go on.

    A design keeps the weights that it had at that cut if it was dropped there, or if it has overfitted since.
    """
    with _training():
        trainer = _trainer(problem, designs, options)
        steps = trainer.schedule.steps
        entries = _judge(problem, options, designs, trainer, _until_cut(trainer))
        finalists = _leaders(problem, entries)
        trainer.keep(torch.cat([_members(problem, designs.index(design)) for design in finalists]))
        while trainer.steps_done < steps:
            on_progress(trainer.steps_done / steps)
            trainer.train_until(min(steps, trainer.steps_done + 100))
        for design, entry in _judge(problem, options, finalists, trainer, trainer.networks).items():
            if problem.best({"end": entry.candidate.losses, "cut": entries[design].candidate.losses}) == "end":
                entries[design] = entry
    return entries


def _trained_anew(problem: Problem, options: NetworkOptions, design: Design, until_cut: bool) -> Networks:
    """As many networks as there are folds, each on all rows."""
    seeds = [derive_seed(problem.whole.seed, "anew", place) for place in range(len(problem.folds))]
    posed = replace(problem, folds=[problem.whole._replace(seed=seed) for seed in seeds])
    with _training():
        trainer = _trainer(posed, [design], options)
        if until_cut:
            return _until_cut(trainer).cpu()
        trainer.train_until(trainer.schedule.steps)
        return trainer.networks.select(_members(problem, 0)).cpu()


def _trainer(problem: Problem, designs: Sequence[Design], options: NetworkOptions) -> BatchedTrainer:
    members = [(design, place) for design in designs for place in range(len(problem.folds))]
    rows, columns = problem.whole.inputs.shape
    width = options.width or (64 if rows < LARGE else 96)
    embedding = sum(design.embeds for design, _ in members)
    seed, target = derive_seed(problem.whole.seed, "networks"), problem.target
    shared = problem.folds[0].inputs is problem.whole.inputs
    inputs = problem.whole.inputs if shared else np.concatenate([fold.inputs for fold in problem.folds])

    def stream(design: Design, place: int) -> RowStream:
        fold, start = problem.folds[place], 0 if shared else place * rows
        return RowStream(
            start + fold.rows, problem.learning_weights(fold.rows), derive_seed(fold.seed, *map(str, design))
        )

    return BatchedTrainer(
        Networks.random(len(members), embedding, columns, _numbers(problem), width, target.outputs, seed),
        torch.as_tensor(inputs, device=options.device),
        torch.tensor(target.learnt_columns(problem.targets), dtype=torch.float32, device=options.device),
        target.activate,
        [stream(*member) for member in members],
        [design.multiple for design, _ in members],
        options.schedule(max(len(fold.rows) for fold in problem.folds)),
        seed,
    )


def _members(problem: Problem, place: int) -> Tensor:
    """The members of the design at this place in the batch, one for each fold."""
    return place * len(problem.folds) + torch.arange(len(problem.folds))


def _until_cut(trainer: BatchedTrainer) -> Networks:
    """The mean of the weights over the last steps to the cut. At a high learning rate, any one step is much worse."""
    step = math.ceil(CUT_AT * trainer.schedule.steps)
    trainer.train_until(step - AVERAGED_STEPS)
    mean, start = trainer.networks.select(torch.arange(trainer.networks.members)), trainer.steps_done
    while trainer.steps_done < step:
        trainer.train_until(trainer.steps_done + 1)
        for total, array in zip(mean.arrays().values(), trainer.networks.arrays().values(), strict=True):
            if total.is_floating_point():
                total.lerp_(array.detach(), 1 / (trainer.steps_done - start))
    return mean


def _judge(
    problem: Problem, options: NetworkOptions, designs: Sequence[Design], trainer: BatchedTrainer, networks: Networks
) -> dict[Design, Entry]:
    def entry(design: Design, members: Tensor) -> Entry:
        model = networks.select(members).cpu()
        scores = [fold.scores(model.select(torch.tensor([place]))) for place, fold in enumerate(problem.folds)]
        if not all(np.isfinite(part).all() for part in scores):
            raise DivergenceError("A network predicted NaN or infinity. Lower the learning rate.")
        strengths = {
            LAYER_NAMES[name]: each.cpu()[members].mean()
            for name, each in trainer.strengths.items()
            if members[-1] < len(each)
        }
        anew = partial(_trained_anew, problem, options, design, networks is not trainer.networks)
        finish = anew if problem.forward else lambda: model
        return Entry(problem.candidate(KIND, scores, finish, NETWORK_COST * model.members), strengths)

    return {design: entry(design, _members(problem, place)) for place, design in enumerate(designs)}


def _leaders(problem: Problem, entries: dict[Design, Entry]) -> list[Design]:
    """The best design, and the runner-up unless it is clearly far behind; in the order of the batch."""
    losses = {design: entry.candidate.losses for design, entry in entries.items()}
    ranked = sorted(losses, key=lambda design: problem.mean(losses[design]))[:FINALISTS]
    bar = FAR_BEHIND * losses[ranked[0]]
    near = [one for one in ranked if not clearly_worse(losses[one], bar, problem.judged_weights)]
    return [design for design in entries if design in near]


@contextmanager
def _training() -> Iterator[None]:
    """The gradients of well-fitted rows become denormal numbers, which many processors are very slow at."""
    before = TorchSettings.current().flush_denormals
    torch.set_flush_denormal(True)
    try:
        with torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        torch.set_flush_denormal(before)
