"""Several regularisers, each at one setting, applied together."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import Any

from torch import nn

from automodel.defaults import IMPUTATION
from automodel.errors import InputError, unknown
from automodel.estimation.learner import PenaltyLearner
from automodel.fitting.regularizers.base import BaseRegularizer, Batch, Clock
from automodel.fitting.regularizers.learned_penalty import LearnedPenalty


@dataclass(frozen=True)
class Mix:
    """`parts` has each regulariser and its setting, by name. Its `repr` is part of a cached fold's key."""

    parts: Mapping[str, tuple[BaseRegularizer, Any]] = field(default_factory=dict)

    def __repr__(self) -> str:
        return repr([(type(regularizer).__qualname__, setting) for regularizer, setting in self.parts.values()])

    def changed(self, name: str, setting: Any) -> "Mix":
        """With another setting for one of its regularisers."""
        return Mix({**self.parts, name: (self.parts[name][0], setting)})

    def without_penalty(self) -> "Mix":
        """For a fit whose amount of penalty the user has set."""
        return Mix({name: part for name, part in self.parts.items() if not isinstance(part[0], LearnedPenalty)})

    @property
    def sets_penalty(self) -> bool:
        """Whether it says how much of the learned penalty there is."""
        return self.setting_of(LearnedPenalty) is not None

    @property
    def changes_gradients(self) -> bool:
        """Whether `on_gradients` does anything. Under mixed precision, getting ready for it costs two passes."""
        return any(type(item).on_gradients is not BaseRegularizer.on_gradients for item, _ in self.parts.values())

    def setting_of(self, kind: type[BaseRegularizer]) -> Any:
        """The setting of its regulariser of this kind, or None if it has none."""
        return next((setting for regularizer, setting in self.parts.values() if isinstance(regularizer, kind)), None)

    def on_model(self, model: nn.Module, clock: Clock) -> ExitStack:
        """Closing the result takes the hooks off again."""
        hooks = ExitStack()
        for regularizer, setting in self.parts.values():
            for handle in regularizer.on_model(setting, model, clock):
                hooks.callback(handle.remove)
        return hooks

    def on_learner(self, learner: PenaltyLearner) -> None:
        for regularizer, setting in self.parts.values():
            regularizer.on_learner(setting, learner)

    def on_batch(self, batch: Batch) -> Batch:
        for regularizer, setting in self.parts.values():
            batch = regularizer.on_batch(setting, batch)
        return batch

    def on_gradients(self, model: nn.Module) -> None:
        for regularizer, setting in self.parts.values():
            regularizer.on_gradients(setting, model)


def load_regularizers(changes: Mapping[str, Any] | None) -> dict[str, BaseRegularizer]:
    """The default ones, with the user's `changes`: a class or its dotted name adds one, and None takes one away."""
    if not isinstance(changes, Mapping | None):
        raise InputError(f"regularizers={changes!r} is not valid. Give a dict, such as {{'dropout': None}}.")
    defaults, loaded = IMPUTATION["regularizers"], {}
    for name, entry in {**defaults, **(changes or {})}.items():
        if entry is not None:
            loaded[name] = _load(name, entry)
        elif name not in defaults:
            raise InputError(unknown("regulariser", name, defaults))
    return loaded


def _load(name: str, entry: Any) -> BaseRegularizer:
    try:
        found = resolve_name(entry) if isinstance(entry, str) else entry
    except (ImportError, ValueError, AttributeError) as error:
        raise InputError(f"The regulariser {name}={entry!r} cannot be imported ({error}). Check its name.") from error
    if isinstance(found, type) and issubclass(found, BaseRegularizer):
        return found()
    if not isinstance(found, BaseRegularizer):
        raise InputError(f"The regulariser {name}={entry!r} is not valid. Give a subclass of BaseRegularizer, or None.")
    return found
