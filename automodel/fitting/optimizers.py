"""A user's optimizer and its schedule, recorded so that a trial can run them on another model and at another length."""

import copy
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor, nn
from torch.optim import SGD, Adam, AdamW, Optimizer
from torch.optim.lr_scheduler import LRScheduler

from automodel.fitting.parameters import counterpart, is_matrix, named_parameters

POINTS = 200  # at which the schedule is recorded
# These say how a step is computed and not what it computes, or are a scheduler's notes.
NOT_SETTINGS = {"params", "param_names", "fused", "foreach", "capturable", "initial_lr", "max_lr", "min_lr"}

Settings = tuple[dict[str, Any], ...]  # of each group of parameters


@dataclass(frozen=True)
class CopiedOptimizer:
    """An optimizer's class, the group of each of the trial's parameters, and the groups' settings along the run."""

    kind: type[Optimizer]
    groups: Mapping[str, int]
    schedule: tuple[Settings, ...]

    @classmethod
    def record(
        cls,
        optimizer: Optimizer,
        schedulers: Sequence[tuple[LRScheduler, int]],
        steps: int,
        final_model: nn.Module,
        trial_model: nn.Module,
    ) -> Self:
        """Play a run of `steps` on copies, without training. Each scheduler comes with the steps between its own."""
        groups = _match_groups(optimizer, final_model, trial_model)
        shared = {id(item): item for item in (final_model, *final_model.parameters())}
        optimizer, schedulers = copy.deepcopy((optimizer, schedulers), shared)
        schedule: list[Settings] = []
        with warnings.catch_warnings(action="ignore"):  # of a scheduler that steps while its optimizer does not
            for step in range(steps):
                if len(schedule) + 0.5 < (step + 1) * min(1, POINTS / steps):
                    schedule.append(tuple(map(_settings, optimizer.param_groups)))
                for scheduler, interval in schedulers:
                    if (step + 1) % interval == 0 and step + 1 < steps:
                        scheduler.step()
        return cls(type(optimizer), groups, tuple(schedule))

    def start(self, model: nn.Module, steps: int, epoch_steps: int) -> tuple[Optimizer, Callable[[int], None]]:
        """A new optimizer, and a function that gives it the settings for a step, at the same share of the run."""
        groups: list[dict[str, Any]] = [{**settings, "params": []} for settings in self.schedule[0]]
        for name, parameter in model.named_parameters():
            groups[self.groups[name]]["params"].append(parameter)
        optimizer = self.kind(groups, lr=groups[0]["lr"])  # type: ignore[call-arg]

        def go_to(step: int) -> None:
            point = self.schedule[int((step + 0.5) / steps * len(self.schedule))]
            for group, settings in zip(optimizer.param_groups, point, strict=True):
                group.update(settings)

        return optimizer, go_to


def fuse(optimizer: Optimizer, model: nn.Module) -> None:
    """The same step in one kernel, where torch has one. On a small network that saves a third of a trial's time."""
    is_dense = not any(isinstance(layer, nn.Embedding | nn.EmbeddingBag) and layer.sparse for layer in model.modules())
    is_real = all(item.is_floating_point() and item.device.type in ("cpu", "cuda") for item in model.parameters())
    if type(optimizer) in (SGD, Adam, AdamW) and is_dense and is_real:
        for group in optimizer.param_groups:
            group["fused"] = True


def _settings(group: Mapping[str, Any]) -> dict[str, Any]:
    kept = {name: value for name, value in group.items() if name not in NOT_SETTINGS}
    return {name: float(value) if isinstance(value, Tensor) else value for name, value in kept.items()}


def _match_groups(optimizer: Optimizer, final_model: nn.Module, trial_model: nn.Module) -> dict[str, int]:
    """A parameter goes where its namesake is, or else where most parameters like it are."""
    places = {id(item): place for place, group in enumerate(optimizer.param_groups) for item in group["params"]}
    theirs = {name: item for name, item in named_parameters(final_model).items() if id(item) in places}

    def group_of(name: str, parameter: nn.Parameter) -> int:
        if (namesake := counterpart(name, theirs)) is not None:
            return places[id(theirs[namesake])]
        return _commonest(
            places[id(item)] for other, item in theirs.items() if is_matrix(other, item) == is_matrix(name, parameter)
        )

    return {name: group_of(name, parameter) for name, parameter in trial_model.named_parameters()}


def _commonest(places: Iterable[int]) -> int:
    found = list(places)
    return max(sorted(set(found)), key=found.count, default=0)
