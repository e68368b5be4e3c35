"""What the callbacks for Lightning and for transformers share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from automodel.errors import InputError
from automodel.estimation.learner import PenaltyLearner
from automodel.estimation.options import Options
from automodel.fitting.parameters import NamedLearner, embedding_tables, is_matrix, select
from automodel.fitting.schedule import ScheduleFollower
from automodel.fitting.traces import ChangeWatcher, is_future_step
from automodel.integrations.lightning.callback import checks
from automodel.integrations.lightning.callback.amount import Amount
from automodel.integrations.lightning.callback.future_stream import Cursor
from automodel.integrations.lightning.callback.validation import MeanLoss


class PenaltyCallback:
    """What a run has learned, how that is stored, and how a user reads it. A subclass adds a trainer's hooks."""

    _stream: Cursor
    _HOW_TO_TRAIN: str

    def __init__(
        self, options: Options, future: Any, monitor: str | None, mode: str | None, params: Any, every: int | None
    ) -> None:
        """Without an `every` of the user's, updates of λ may later be thinned."""
        self.options, self._may_thin = (options, True) if every is None else (replace(options, every=every), False)
        checks.check_arguments(future, monitor, mode, params)
        self._future, self._monitor, self._mode, self._predicate = future, monitor, mode, params or is_matrix
        self._reset()

    def _reset(self) -> None:
        self._named: NamedLearner | None = None
        self._amount, self._training_loss = Amount(self.options), MeanLoss()
        self._schedule, self._watcher = ScheduleFollower(), ChangeWatcher()

    @staticmethod
    def is_future_step() -> bool:
        """Whether the training step is running on a future batch. Ask there, to skip effects that cannot be undone."""
        return is_future_step()

    @property
    def multiple(self) -> float | None:
        """How many times the learned penalty is applied now. `strengths` includes it. None before any training."""
        return None if self._named is None else self._learner.multiple

    def strengths(self) -> dict[str, Tensor]:
        """A copy of λ for each penalised parameter, by name: of its shape, or a scalar where λ is shared."""
        if self._named is None:
            raise InputError(f"There are no strengths in this process yet. {self._HOW_TO_TRAIN}")
        return self._named.strengths()

    @property
    def _learner(self) -> PenaltyLearner:
        assert self._named is not None
        return self._named.learner

    def _penalise(self, module: nn.Module, optimizer: Optimizer) -> Mapping[str, Tensor]:
        """Take on the parameters that are trained now, and return them."""
        selected = select(module, optimizer, self._predicate)
        if self._named is None:
            checks.check_something_to_penalise(selected)
            self._named = NamedLearner(selected, self.options)
        self._named.include(selected)
        self._learner.mark_tables(embedding_tables(module))
        self._learner.thins_updates = self._may_thin and self._amount.learns_from_noise
        self._amount.apply(self._learner)
        return selected

    def _state(self, version: int) -> dict[str, Any]:
        """In tensors and plain values. Before any training it is empty."""
        if self._named is None:
            return {}
        progress = {"stream": dict(self._stream.state), "peak_lr": float(self._schedule.peak)}
        steering = {"amount": self._amount.state_dict(), "training_loss": list(self._training_loss.state())}
        return {"version": version, **self._named.state_dict(), **progress, **steering}

    def _restore(self, module: nn.Module, state: Mapping[str, Any]) -> None:
        """All of a `_state` but its amount, which is decided anew for each fit."""
        self._named = NamedLearner.restore(module, state, self.options)
        self._stream.state = dict(state["stream"])
        self._schedule, self._training_loss = ScheduleFollower(state["peak_lr"]), MeanLoss(*state["training_loss"])
