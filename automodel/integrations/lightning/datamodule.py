"""The whole method's data: current batches as observed, and future batches as imputed."""

import logging
import math
import os
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from automodel.defaults import IMPUTATION, RECIPE
from automodel.errors import AutomodelError, InputError, check_choice, check_integer, check_number
from automodel.fitting.batches import BatchServer
from automodel.fitting.generated import INPUTS, Transform
from automodel.fitting.imputer import ImputerSettings, NetworkImputer
from automodel.fitting.imputing import Imputing
from automodel.fitting.old_choice import Choice
from automodel.fitting.rows import Rows
from automodel.fitting.runtime.loaders import Serve
from automodel.fitting.runtime.placement import Placement
from automodel.fitting.schedule import default_epochs
from automodel.fitting.tasks import make_task
from automodel.fitting.trials import Decision
from automodel.imputation.execution.cache import FoldCache
from automodel.imputation.execution.cluster import check_scheduler
from automodel.imputation.record import FUTURES, Imputation
from automodel.imputation.repeats import group_repeats
from automodel.imputation.splits import Indices, Plan
from automodel.integrations.lightning.callback.guidance import Guidance
from automodel.integrations.lightning.lengths import planned_steps
from automodel.integrations.lightning.plain_data import TRAIN, PlainDataModule
from automodel.seeds import derive_seed

log = logging.getLogger(__name__)


class AMDataModule(PlainDataModule):
    """Lets held-out rows decide how to regularise, and serves the training batches and their future.

    When training starts it fits imputers on the trainer's device: short runs that each predict rows that they never
    saw. They choose how much penalty there is and which inputs to generate, and they find doubtful labels.

    Args:
        train_set: A map-style dataset of (x, y), where y is a class's index or one number.
        model_fn: Returns a fresh module for an imputer. It may be smaller than the final model.
        val: A dataset for `trainer.validate`. The method itself needs none.
        test: A dataset for `trainer.test` and `trainer.predict`.
        task: "classification" or "regression".
        rounds: How many out-of-fold predictions each row gets (B).
        folds: The folds in each round (K).
        ratios: The candidate resampling ratios (α). The best calibrated one is kept.
        groups: A label for each row. Rows with the same label stay in one fold.
        batch_size: For the imputers and both streams.
        cache_dir: Where to keep each finished fold. With None, nothing is written.
        n_jobs: How many imputers to fit at once, in processes that share the cores or take a GPU each.
        seed: Decides the folds, the imputers and the order of the batches.
        future: "posterior" weighs the imputers against the observed targets. "imputed" is the paper's: them alone.
        bootstrap: Use the standard bootstrap in place of folds and ratios.
        imputer: Changes to how the imputers are trained, such as {"epochs": 4, "lr": 0.01}. The keys are epochs, lr,
            momentum, lr_decay, penalty, per, rule, every, strength_lr, initial_strength, floor and biases.
        num_workers: Loader processes, for a dataset that is read on demand.
        scheduler: Fit the imputers on a Dask cluster, given by its address or a `Client`. `n_jobs` is then unused.
        multiples: The candidate multiples of the learned penalty, of which held-out rows choose one. With None, the
            penalty is used unchecked and learns from a separately shuffled future, as in the paper.
        inputs: "generated" tries augmentation, for images or with a `transform`, and keeps it where held-out rows
            gain. A run of under 600 steps gets no warps. "observed" trains on the inputs as they are.
        transform: Your own augmentation, in place of random warps. It gets each batch of inputs, on the model's device.
        future_weight: For classes, the posterior's share in the targets that the weights learn from, from 0 to 1.
    """

    keeps_imputers = False  # Their weights, which the command line needs for prediction.
    format_version = 2  # 1 judges labels and splits rows as the first release did, to finish a run that it began.

    def __init__(
        self,
        train_set: Dataset[Any],
        model_fn: Callable[[], nn.Module],
        val: Dataset[Any] | None = None,
        test: Dataset[Any] | None = None,
        task: str = "classification",
        rounds: int = Plan.rounds,
        folds: int = Plan.folds,
        ratios: Sequence[float] = Plan.ratios,
        groups: ArrayLike | None = None,
        batch_size: int = RECIPE["batch_size"],
        cache_dir: str | os.PathLike[str] | None = None,
        n_jobs: int = 1,
        seed: int = 0,
        *,
        future: str = IMPUTATION["future"],
        bootstrap: bool = Plan.bootstrap,
        imputer: Mapping[str, Any] | None = None,
        num_workers: int = 0,
        scheduler: Any = None,
        multiples: Sequence[float] | None = tuple(IMPUTATION["multiples"]),
        inputs: str = IMPUTATION["inputs"],
        transform: Transform | None = None,
        future_weight: float = IMPUTATION["future_weight"],
    ) -> None:
        super().__init__(train_set, val, test, batch_size=batch_size, num_workers=num_workers, seed=seed)
        if isinstance(model_fn, nn.Module) or not callable(model_fn):
            raise InputError("model_fn must be a function that builds a new model, such as lambda: MyNet().")
        check_choice("future", future, FUTURES)
        if n_jobs != -1:
            check_integer("n_jobs", n_jobs, 1)
        check_scheduler(scheduler)
        _check_trial_options(multiples, inputs, transform, future_weight)
        self.task, self._task = task, make_task(task)
        self._plan = Plan(rounds, folds, ratios, bootstrap, seed)
        self._groups = self._plan.group_codes(len(self._datasets[TRAIN]), groups)
        self._has_groups = groups is not None
        self._settings = ImputerSettings.from_mapping(imputer or {})
        self._model_fn, self._future, self._n_jobs = model_fn, future, n_jobs
        self._cache_dir = None if cache_dir is None else Path(cache_dir).expanduser()
        self._scheduler, self._multiples = scheduler, None if multiples is None else list(multiples)
        self._inputs, self._transform, self._future_weight = inputs, transform, future_weight
        self._imputation: Imputation | None = None
        self._decision: Decision | None = None
        self._server: BatchServer | None = None

    @property
    def imputation(self) -> Imputation:
        """The out-of-fold predictions and their diagnostics. Fitted on first use, if no Trainer has done so yet."""
        if self._imputation is None and (stored := self._imputing().unchecked_from(self.check_and_open_cache())):
            self._imputation = stored
        return self._imputation or self._fitted()[0]

    @property
    def choices(self) -> dict[str, Choice]:
        """What held-out rows decided about the "penalty" and the "inputs": what was `chosen`, and each
        candidate's `held_out_loss`."""
        return dict(self.decision.choices)

    @property
    def decision(self) -> Decision:
        """The same, as the values that training uses."""
        return self._fitted()[1]

    @property
    def soft_targets(self) -> Tensor | None:
        """The class probabilities that `AMModule` learns from in the batch just served, if labels are in doubt."""
        return None if self._server is None else self._server.soft_targets

    def penalty_guidance(self) -> Guidance | None:
        """What `AMCallback` needs to follow the folds' decision."""
        multiple = self.decision.multiple
        paired = self._server.paired_batch if self._server is not None and self._future == "posterior" else None
        return None if multiple is None else Guidance(multiple, paired)

    def setup(self, stage: str | None = None) -> None:
        if stage not in ("fit", None):
            return
        if self.trainer is not None and self.trainer.world_size > 1:
            self._imputation, self._decision = self._impute_for_all_ranks()
        self._fitted()
        self._server = None

    def teardown(self, stage: str | None = None) -> None:
        self._server = None

    def _serving(self) -> Serve | None:
        trainer = self.trainer
        if trainer is None or (trainer.state.fn, trainer.state.status) != ("fit", "running"):
            return None
        server = self._server = self._server or self._new_server(trainer.lightning_module)
        steps = cache(lambda: planned_steps(trainer) or math.inf)  # Not known until the loader exists.
        return lambda batch, rows, seed: server.serve(batch, rows, seed, trainer.global_step / steps())

    def _new_server(self, module: Any) -> BatchServer:
        imputation, decision = self._fitted()
        is_clean = imputation.noise_rate is not None and imputation.noise_rate <= decision.least_noise
        in_doubt = self._future == "posterior" and not is_clean
        future = imputation.future(self._future, 0).expectation() if in_doubt else None
        soft = getattr(module, "reads_soft_targets", False)
        if in_doubt and imputation.noise_rate and self._future_weight and not soft and module.global_rank == 0:
            log.warning(
                "About %.2g%% of the labels look wrong. Your loss may not take soft targets, so the batches' labels "
                "are drawn from them instead. AMDataModule(future_weight=0) keeps the labels as given.",
                100 * imputation.noise_rate,
            )
        return BatchServer(decision.generation, self._transform, future, self._future_weight, soft, self._device)

    def future_dataloader(self) -> DataLoader[Any]:
        """The training rows, shuffled apart from the current stream, with targets drawn anew for each pass."""
        return self._shuffled_loader("future", relabel=self._draw_targets)

    def _draw_targets(self, pass_index: int) -> Tensor:
        rng = np.random.default_rng(derive_seed(self._seed, "targets", pass_index))
        drawn = torch.from_numpy(self.imputation.future(self._future, pass_index).sample(rng))
        # Counts are cast back to integers, which would round them all toward zero.
        return drawn.round() if drawn.is_floating_point() and not self.targets().is_floating_point() else drawn

    def _impute_for_all_ranks(self) -> tuple[Imputation, Decision]:
        """The first rank fits, and sends word after each fold, so that the others' time-out need cover only one."""
        assert self.trainer is not None
        broadcast: Callable[[Any], Any] = self.trainer.strategy.broadcast
        outcome: Any = None
        if self.trainer.is_global_zero:
            try:
                outcome = self._fitted(lambda: broadcast(None))
            except Exception as error:
                broadcast(AutomodelError(f"Imputation failed on the first rank: {error}"))
                raise
            broadcast(outcome)
        while outcome is None:
            outcome = broadcast(None)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def _fitted(self, on_fold: Callable[[], None] = lambda: None) -> tuple[Imputation, Decision]:
        if self._imputation is None or self._decision is None:
            visible = self.trainer is None or self.trainer.progress_bar_callback is not None
            imputation, self._decision = self._imputing().run(self.check_and_open_cache(), on_fold, visible)
            self._imputation = imputation
            for name, choice in self._decision.choices.items():
                log.info("Held-out rows chose the %s: %s.", name, choice)
        return self._imputation, self._decision

    def check_and_open_cache(self) -> FoldCache | None:
        """Try the model on a few rows and check every set against it, before any time is spent."""
        return self._imputing().check({name: self.targets(name) for name in self._datasets})

    def _repeats(self, rows: Rows) -> Indices:
        """Rows with the same inputs share a fold, or an imputer would be judged on rows that it has seen."""
        if rows.inputs is None or self.format_version == 1:
            return self._groups
        held = rows.inputs.detach().cpu()
        groups = group_repeats((held.float() if held.dtype == torch.bfloat16 else held).numpy().reshape(len(held), -1))
        enough = groups is not None and groups.max() >= self._plan.folds
        return self._plan.group_codes(len(rows), groups) if enough else self._groups

    def _imputing(self) -> Imputing:
        rows, planned = self._rows(TRAIN), (self.trainer and self.trainer.max_epochs) or 0
        if not self._has_groups:
            self._groups, self._has_groups = self._repeats(rows), True
        imputer = NetworkImputer(
            rows,
            self._model_fn,
            self.task,
            self._settings,
            self.batch_size,
            Placement.here(self._device, self._n_jobs),
            self._num_workers,
            keep_weights=self.keeps_imputers,
            transform=self._transform,
        )
        return Imputing(
            imputer,
            self._plan,
            self._groups,
            planned if planned > 0 else default_epochs(len(rows), self.batch_size),
            self._multiples,
            self._inputs == "generated",
            self._cache_dir,
            self._n_jobs,
            self._scheduler,
        )


def _check_trial_options(multiples: Any, inputs: str, transform: Any, future_weight: float) -> None:
    if multiples is not None and (np.ndim(multiples) != 1 or len(multiples) == 0):
        raise InputError(f"multiples={multiples!r} is not valid. Give a list of one or more, such as [0, 0.3, 1].")
    for multiple in () if multiples is None else multiples:
        check_number("multiples", multiple)
    check_choice("inputs", inputs, INPUTS)
    if transform is not None and not callable(transform):
        raise InputError("transform must be a function from a batch of inputs to another, such as torchvision's.")
    if transform is not None and inputs == "observed":
        raise InputError('inputs="observed" would leave the transform unused. Leave out one of the two.')
    check_number("future_weight", future_weight)
    if future_weight > 1:
        raise InputError(f"future_weight={future_weight!r} is not valid. Give a number from 0 to 1.")
