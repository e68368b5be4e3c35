"""One imputation for all the processes of a distributed fit."""

from collections.abc import Callable, Mapping
from typing import Any

from automodel.errors import AutomodelError
from automodel.fitting.imputing import Imputed
from automodel.fitting.regularizers import BaseRegularizer
from automodel.fitting.regularizers.mix import Mix
from automodel.fitting.trials import Decision


def imputed_once(
    trainer: Any, impute: Callable[[Callable[[], None]], Imputed], regularizers: Mapping[str, BaseRegularizer]
) -> Imputed:
    """The first rank fits, and sends word after each fold, so that the others' time-out need cover only one."""
    broadcast = trainer.strategy.broadcast
    if trainer.is_global_zero:
        try:
            outcome = impute(lambda: broadcast(None))
        except Exception as error:
            broadcast(AutomodelError(f"Imputation failed on the first rank: {error}"))
            raise
        # Only the settings travel, since a regulariser may hold a lambda, or tensors on this rank's device.
        settings = {name: setting for name, (_, setting) in outcome.decision.mix.parts.items()}
        broadcast((outcome.imputation, settings, outcome.decision.choices))
        return outcome
    while (word := broadcast(None)) is None:
        pass
    if isinstance(word, Exception):
        raise word
    imputation, settings, choices = word
    mix = Mix({name: (regularizers[name], setting) for name, setting in settings.items()})
    return Imputed(imputation, Decision(mix, choices), imputation)
