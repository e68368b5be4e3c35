"""The final fit's batches, regularised as the trials chose."""

import logging
import math
from typing import Any

from torch import Tensor

from automodel.fitting.batches import BatchServer
from automodel.fitting.imputing import future_targets
from automodel.fitting.regularizers import Batch
from automodel.fitting.regularizers.mix import Mix
from automodel.fitting.regularizers.soft_targets import SoftTargets
from automodel.fitting.runtime.loaders import Finish
from automodel.fitting.tasks import Task
from automodel.imputation.record import Imputation
from automodel.integrations.lightning.lengths import planned_steps
from automodel.integrations.lightning.protocols import ReadsSoftTargets

log = logging.getLogger(__name__)


class FinalBatches:
    """Serves one fit, and remembers its last batch for the paired future. `close` takes the hooks off the module.

    `imputation` is None where the future is not the posterior. `finish` gives a batch the form of the user's rows.
    """

    def __init__(
        self, trainer: Any, mix: Mix, task: Task, imputation: Imputation | None, finish: Finish | None
    ) -> None:
        module, future = trainer.lightning_module, None if imputation is None else future_targets(imputation)
        soft = isinstance(module, ReadsSoftTargets) and module.reads_soft_targets()
        self._server = BatchServer(mix, task, future, soft, trainer.strategy.root_device)
        self._trainer, self._steps = trainer, planned_steps(trainer) or math.inf
        self._finish = finish or list
        self._batch: Batch | None = None
        self.close = mix.on_model(module, self._server.clock).close
        if imputation and mix.setting_of(SoftTargets) and not soft and trainer.is_global_zero:
            log.warning(
                "At least %.2g%% of the labels look wrong. Your loss may not take soft targets, so the batches' labels "
                "are drawn from them instead. AMDataModule(future_weight=0) keeps the labels as given.",
                100 * (imputation.noise_rate or 0),
            )

    def serve(self, batch: list[Any], rows: Tensor, seed: int) -> Any:
        """`rows` are the batch's places in the training set."""
        self._server.clock.progress = self._trainer.global_step / self._steps
        self._batch = served = self._server.serve(batch[0], batch[1], rows, seed)
        return self._finish([served.inputs, batch[1] if served.is_soft else served.targets])

    def soft_targets(self) -> Tensor | None:
        """Those of the last batch, if it has any."""
        return self._batch.targets if self._batch is not None and self._batch.is_soft else None

    def paired_batch(self) -> Any:
        """The inputs that were last served, with their future targets."""
        assert self._batch is not None
        targets = self._batch.targets if self._batch.future is None else self._batch.future
        return self._finish([self._batch.inputs, targets])
