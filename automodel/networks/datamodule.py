"""The whole method's data: current batches as observed, and future batches as imputed."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from automodel.defaults import IMPUTATION, RECIPE
from automodel.errors import AutomodelError, InputError, check_choice, check_integer
from automodel.imputation.engine import impute
from automodel.imputation.execution.cache import FoldCache
from automodel.imputation.execution.cluster import check_scheduler, on_cluster
from automodel.imputation.record import FUTURES, Imputation
from automodel.imputation.splits import Plan
from automodel.networks.fingerprint import model_fingerprint, probe
from automodel.networks.imputer import ImputerSettings, NetworkImputer, fresh_model
from automodel.networks.plain_data import TRAIN, PlainDataModule
from automodel.networks.rows import model_inputs
from automodel.networks.runtime.placement import Placement
from automodel.networks.runtime.progress import fit_progress
from automodel.networks.schedule import default_epochs
from automodel.networks.tasks import make_task
from automodel.seeds import derive_seed

# Raise this when a change to `NetworkImputer` changes its results, so that no cached fold outlives it.
IMPUTER_REVISION = 1
PROBE_ROWS = 4


class AMDataModule(PlainDataModule):
    """Fits the imputers when training starts, on the trainer's device, and serves current and future batches.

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
    """

    keeps_imputers = False  # Their weights, which the command line needs for prediction.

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
    ) -> None:
        super().__init__(train_set, val, test, batch_size=batch_size, num_workers=num_workers, seed=seed)
        if isinstance(model_fn, nn.Module) or not callable(model_fn):
            raise InputError("model_fn must be a function that builds a new model, such as lambda: MyNet().")
        check_choice("future", future, FUTURES)
        if n_jobs != -1:
            check_integer("n_jobs", n_jobs, 1)
        check_scheduler(scheduler)
        self.task, self._task = task, make_task(task)
        self._plan = Plan(rounds, folds, ratios, bootstrap, seed)
        self._groups = self._plan.group_codes(len(self._datasets[TRAIN]), groups)
        self._settings = ImputerSettings.from_mapping(imputer or {})
        self._model_fn, self._future, self._n_jobs = model_fn, future, n_jobs
        self._cache_dir = None if cache_dir is None else Path(cache_dir).expanduser()
        self._scheduler = scheduler
        self._imputation: Imputation | None = None

    @property
    def imputation(self) -> Imputation:
        """The out-of-fold predictions and their diagnostics. Fitted on first use, if no Trainer has done so yet."""
        if self._imputation is None:
            self._imputation = self._impute(lambda: None)
        return self._imputation

    def setup(self, stage: str | None = None) -> None:
        if stage not in ("fit", None):
            return
        if self.trainer is not None and self.trainer.world_size > 1:
            self._imputation = self._impute_for_all_ranks()
        elif self._imputation is None:
            self._imputation = self._impute(lambda: None)

    def future_dataloader(self) -> DataLoader[Any]:
        """The training rows, shuffled apart from the current stream, with targets drawn anew for each pass."""
        return self._shuffled_loader("future", relabel=self._draw_targets)

    def _draw_targets(self, pass_index: int) -> Tensor:
        rng = np.random.default_rng(derive_seed(self._seed, "targets", pass_index))
        drawn = torch.from_numpy(self.imputation.future(self._future, pass_index).sample(rng))
        # Counts are cast back to integers, which would round them all toward zero.
        return drawn.round() if drawn.is_floating_point() and not self.targets().is_floating_point() else drawn

    def _impute_for_all_ranks(self) -> Imputation:
        """The first rank fits, and sends word after each fold, so that the others' time-out need cover only one."""
        assert self.trainer is not None
        broadcast: Callable[[Any], Any] = self.trainer.strategy.broadcast
        outcome: Any = None
        if self.trainer.is_global_zero:
            try:
                outcome = self._imputation or self._impute(lambda: broadcast(None))
            except Exception as error:
                broadcast(AutomodelError(f"Imputation failed on the first rank: {error}"))
                raise
            broadcast(outcome)
        while outcome is None:
            outcome = broadcast(None)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def _impute(self, on_fold: Callable[[], None]) -> Imputation:
        cache = self.check_and_open_cache()
        targets = self.targets()
        targets = targets.long() if self.task == "classification" else targets.double()
        visible = self.trainer is None or self.trainer.progress_bar_callback is not None
        with fit_progress(self._plan.fits, visible) as progress, on_cluster(self._scheduler):
            imputer = NetworkImputer(
                self._rows(TRAIN),
                self._model_fn,
                self.task,
                self._imputer_settings(),
                self.batch_size,
                Placement.here(self._device, self._n_jobs),
                self._num_workers,
                progress.within_fit,
                self.keeps_imputers,
            )

            def fold_done() -> None:
                progress.fit_done()
                on_fold()

            return impute(
                imputer,
                targets.numpy(),
                self._plan,
                groups=self._groups,
                cache=cache,
                n_jobs=self._n_jobs,
                on_fold=fold_done,
            )

    def _imputer_settings(self) -> ImputerSettings:
        rows = len(self._datasets[TRAIN])
        planned = (self.trainer and self.trainer.max_epochs) or 0
        epochs = planned if planned > 0 else default_epochs(rows, self.batch_size)
        return self._settings.for_run(self.task, epochs, rows * (1 - 1 / self._plan.folds) // self.batch_size)

    def check_and_open_cache(self) -> FoldCache | None:
        """Try the model on a few rows and check every set against it, before any time is spent."""
        rows, model = self._rows(TRAIN), fresh_model(self._model_fn)
        outputs = probe(model, lambda: model_inputs(rows.__getitems__(range(min(PROBE_ROWS, len(rows))))[0], model))
        for name in self._datasets:
            self._task.check_targets(self.targets(name), outputs[0], name)
        if self._cache_dir is None:
            return None
        # Workers change the draws of a random augmentation, and nothing else.
        loading = (self.batch_size, self._num_workers if rows.inputs is None else 0, self._device.type)
        parts = (
            IMPUTER_REVISION,
            rows.fingerprint,
            model_fingerprint(model, outputs),
            self.task,
            self.keeps_imputers,
            asdict(self._imputer_settings()),
        )
        return FoldCache(self._cache_dir, repr((*parts, *loading)), self._task.family)
