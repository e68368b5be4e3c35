"""The whole method's data: current batches as observed, and future batches as imputed."""

import logging
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, default_collate

from automodel.compat.caches import stored_imputation
from automodel.defaults import IMPUTATION, RECIPE
from automodel.errors import InputError, check_choice, check_integer, check_number
from automodel.fitting.batches import like_targets
from automodel.fitting.fields import AsPairs, Layout
from automodel.fitting.fingerprint import Fingerprint, probe
from automodel.fitting.heads.imputing import AnyEncoder, check_encoder, impute_with_encoder
from automodel.fitting.imputer import NetworkImputer, fresh_model
from automodel.fitting.imputing import Imputed, Imputing
from automodel.fitting.randomness import forked_randomness
from automodel.fitting.recipe import ImputerChanges
from automodel.fitting.regularizers import Situation
from automodel.fitting.regularizers.augmentation import Augmentation, Transform, try_transform
from automodel.fitting.regularizers.mix import load_regularizers
from automodel.fitting.rows import model_inputs
from automodel.fitting.runtime.loaders import Serve, ordered_loader
from automodel.fitting.runtime.placement import Placement, best_device
from automodel.fitting.tasks import TASKS, Task, make_task, task_for
from automodel.imputation.execution.cache import FoldCache
from automodel.imputation.execution.cluster import check_scheduler
from automodel.imputation.record import FUTURES, Imputation
from automodel.imputation.repeats import group_repeats
from automodel.imputation.splits import Indices, Plan
from automodel.imputation.times import time_ranks
from automodel.integrations.lightning.final_batches import FinalBatches
from automodel.integrations.lightning.final_recipe import IN_ITS_PLACE, read_recipe
from automodel.integrations.lightning.plain_data import TRAIN, PlainDataModule
from automodel.integrations.lightning.plain_module import PlainModule
from automodel.integrations.lightning.protocols import Guidance
from automodel.integrations.lightning.ranks import imputed_once
from automodel.seeds import derive_seed
from automodel.selection.chooser import Choice

log = logging.getLogger(__name__)


class AMDataModule(PlainDataModule):
    """Lets held-out rows decide how to regularise, and serves the training batches and their future.

    When training starts it holds trials on the trainer's device: the final fit on fewer rows, with your module's
    optimizer and schedule. They choose the augmentation, the dropout and how much of the learned penalty there is.
    The winner then predicts every row from the others, which finds doubtful labels.

    Args:
        train_set: A map-style dataset of pairs (x, y), or of dicts whose y is called label, labels, y or target.
        model_fn: Returns a fresh module for an imputer. It may be smaller than the final model.
        val: A dataset for `trainer.validate`. The method itself needs none.
        test: A dataset for `trainer.test` and `trainer.predict`.
        task: "classification", where y is a class's index; "multilabel", where it is a vector of 0 and 1; or
            "regression", where it is a number or a vector of numbers.
        rounds: How many out-of-fold predictions each row gets (B).
        folds: The folds in each round (K).
        ratios: The paper's candidate resampling ratios (α), of which the best calibrated is kept. By default an
            imputer trains on all the rows outside its fold.
        groups: A label for each row. Rows with the same label stay in one fold.
        batch_size: For the imputers and both streams.
        cache_dir: Where to keep each finished fold. With None, nothing is written.
        n_jobs: How many imputers to fit at once, in processes that share the cores or take a GPU each.
        seed: Decides the folds, the imputers and the order of the batches.
        future: "posterior" weighs the imputers against the observed targets. "imputed" is the paper's: them alone.
        bootstrap: Use the standard bootstrap in place of folds and ratios.
        imputer: Where trials and imputers are to differ from the final fit, such as {"epochs": 4}. The keys are epochs;
            lr, momentum and lr_decay, for an SGD of their own; and penalty, per, rule, every, strength_lr,
            initial_strength, floor and biases.
        num_workers: Loader processes, for a dataset that is read on demand.
        scheduler: Fit the imputers on a Dask cluster, given by its address or a `Client`. `n_jobs` is then unused.
        multiples: The candidate multiples of the learned penalty, of which held-out rows choose one. With None, the
            penalty is used unchecked and learns from a separately shuffled future, as in the paper.
        inputs: "generated" tries augmentation, for images or with a `transform`, and keeps it where held-out rows
            gain. "observed" trains on the inputs as they are.
        transform: Your own augmentation, in place of random warps. It gets each batch of inputs, on the model's device.
        future_weight: For classes, the posterior's share in the targets that the weights learn from, from 0 to 1.
            By default 0.7, unless held-out rows favour 0.
        regularizers: Changes to the regularisers that are tried, by name: {"dropout": None} takes one away, and
            {"noise": MyNoise} adds one of your own.
        encoder: A pretrained model for images, by a name such as "dinov2-small", a hub's name or a folder; or any
            function from a batch of inputs to their features. Heads on those then impute the future, and know more than
            your model can. The trained model does not need it.
        order: A time or a number for each training row. Each fold is then predicted from earlier rows alone.
        weights: How much each training row counts. Batches draw the rows in proportion, so your loss needs no change.
    """

    keeps_imputers = False  # Their weights, which the command line needs for prediction.
    encoder_batches: Callable[[], Iterator[Any]] | None = None  # The command line's larger copies of the images.

    def __init__(
        self,
        train_set: Dataset[Any],
        model_fn: Callable[[], nn.Module],
        val: Dataset[Any] | None = None,
        test: Dataset[Any] | None = None,
        task: str = "classification",
        rounds: int = Plan.rounds,
        folds: int = Plan.folds,
        ratios: Sequence[float] | None = Plan.ratios,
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
        future_weight: float | None = IMPUTATION["future_weight"],
        regularizers: Mapping[str, Any] | None = None,
        encoder: AnyEncoder | None = None,
        order: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        super().__init__(
            train_set, val, test, batch_size=batch_size, num_workers=num_workers, seed=seed, weights=weights
        )
        if isinstance(model_fn, nn.Module) or not callable(model_fn):
            raise InputError("model_fn must be a function that builds a new model, such as lambda: MyNet().")
        check_choice("future", future, FUTURES)
        if n_jobs != -1:
            check_integer("n_jobs", n_jobs, 1)
        check_scheduler(scheduler)
        _check_trial_options(multiples, inputs, transform, future_weight)
        check_choice("task", task, TASKS)
        self.task, count = task, len(self._datasets[TRAIN])
        self._plan = Plan(rounds, folds, ratios, bootstrap, seed, forward=order is not None)
        groups = groups if order is None else time_ranks(order, count, groups)
        self._groups = self._plan.group_codes(count, groups)
        self._encoder = check_encoder(encoder)
        if self._encoder is not None and self._plan.resamples:
            raise InputError("An encoder's heads are not resampled. Leave out ratios and bootstrap, or the encoder.")
        self._has_groups = groups is not None
        self._changes, self._regularizers = ImputerChanges(imputer or {}), load_regularizers(regularizers)
        self._transform = transform
        if transform is not None:
            if not isinstance(self._regularizers.get("inputs"), Augmentation):
                raise InputError('Without the regulariser "inputs" the transform is unused. Leave out one of the two.')
            self._regularizers["inputs"] = Augmentation(transform)
        self._model_fn, self._future, self._n_jobs, self._scheduler = model_fn, future, n_jobs, scheduler
        self._cache_dir = None if cache_dir is None else Path(cache_dir).expanduser()
        self._asked: dict[str, Any] = {
            "multiples": multiples,
            "generates_inputs": inputs == "generated",
            "future_weight": future_weight,
        }
        self._outcome: Imputed | None = None
        self._lacked_module = False
        self._batches: FinalBatches | None = None

    @property
    def imputation(self) -> Imputation:
        """The out-of-fold predictions and their diagnostics. Fitted on first use, if no Trainer has done so yet."""
        return self._fitted().imputation

    @property
    def choices(self) -> dict[str, Choice]:
        """For each regulariser, what was `chosen` or why it was not tried, and each candidate's `held_out_loss`."""
        return dict(self._fitted().decision.choices)

    @property
    def own_imputation(self) -> Imputation:
        """For the command line: by imputers of the model's own kind, with their weights."""
        return self._fitted().own

    def guidance(self) -> Guidance:
        """What `AMCallback` needs to follow the trials' choice."""
        mix = self._fitted().decision.mix
        is_paired = mix.sets_penalty and self._future == "posterior"
        return Guidance(mix, (lambda: self._final_batches().paired_batch()) if is_paired else None)

    def soft_targets(self) -> Tensor | None:
        """The class probabilities that `AMModule` learns from in the batch just served, if labels are in doubt."""
        return None if self._batches is None else self._batches.soft_targets()

    def setup(self, stage: str | None = None) -> None:
        if stage not in ("fit", None):
            return
        self.teardown()
        if self._lacked_module and self._module is not None and not isinstance(self._module, PlainModule):
            log.warning("The trials were held before this fit began, with %s in place of its optimizer.", IN_ITS_PLACE)
            self._lacked_module = False
        if self.trainer is not None and self.trainer.world_size > 1:
            imputing = self._imputing()  # On every rank, since reading the module's optimizer may wait for the others.
            self._outcome = imputed_once(
                self.trainer, lambda on_fold: self._outcome or self._impute(imputing, on_fold), self._regularizers
            )
        self._fitted()

    def teardown(self, stage: str | None = None) -> None:
        if self._batches is not None:
            self._batches.close()
        self._batches = None

    def on_exception(self, exception: BaseException) -> None:
        self.teardown()

    def _serving(self) -> Serve | None:
        trainer = self.trainer
        if trainer is None or (trainer.state.fn, trainer.state.status) != ("fit", "running"):
            return None
        # Not made yet: a module's `configure_optimizers` may ask for the loader before the trials are over.
        return lambda batch, rows, seed: self._final_batches().serve(batch, rows, seed)

    def _final_batches(self) -> FinalBatches:
        if self._batches is None:
            imputation, decision, _ = self._fitted()
            posterior = imputation if self._future == "posterior" else None
            self._batches = FinalBatches(self.trainer, decision.mix, self._task, posterior, self._finish(TRAIN))
        return self._batches

    def future_dataloader(self) -> DataLoader[Any]:
        """The training rows, shuffled apart from the current stream, with targets drawn anew for each pass."""
        return self._shuffled_loader("future", relabel=self._draw_targets)

    def _draw_targets(self, pass_index: int) -> Tensor:
        rng = np.random.default_rng(derive_seed(self._seed, "targets", pass_index))
        drawn = torch.from_numpy(self.imputation.future(self._future, pass_index).sample(rng))
        return like_targets(drawn, self.targets())

    def _fitted(self) -> Imputed:
        if self._outcome is None:
            self._outcome = self._impute(self._imputing(), lambda: None)
        return self._outcome

    def _impute(self, imputing: Imputing, on_fold: Callable[[], None]) -> Imputed:
        cache = known = None
        for remark in self._task.remarks(imputing.targets()):
            warnings.warn(remark, stacklevel=2)
        if self._cache_dir is not None:
            workers = self._num_workers if self._n_jobs == 1 and self._scheduler is None else 0
            fingerprint = Fingerprint.of(imputing.imputer, workers, self._transform, self._regularizers.values())
            cache = FoldCache(self._cache_dir, repr(fingerprint), self._task.family)
            if self._encoder is None and not self._plan.forward:
                known = stored_imputation(cache, fingerprint, imputing)
        visible = self.trainer is None or self.trainer.progress_bar_callback is not None
        if self._encoder is not None:
            known = self._impute_by_encoder(imputing, on_fold, visible)
        with imputing.fitter(cache, self._n_jobs, self._scheduler, on_fold, visible) as fitter:
            imputed = imputing.run(fitter, known, pretrained=self._encoder is not None)
        for name, choice in imputed.decision.choices.items():
            log.info("%s: %s.", name.replace("_", " ").capitalize(), str(choice).replace("×", "x"))
        self._lacked_module = self._module is None
        return imputed

    def _impute_by_encoder(self, imputing: Imputing, on_batch: Callable[[], None], visible: bool) -> Imputation:
        rows, model = imputing.imputer.rows, imputing.situation.models[0]
        assert self._encoder is not None

        def batches() -> Iterator[Any]:
            with forked_randomness(0):  # A dataset's random augmentation then repeats, and its features are cached.
                yield from (inputs for inputs, _ in ordered_loader(rows, self.batch_size, self._num_workers))

        return impute_with_encoder(
            self._encoder,
            self.encoder_batches or batches,
            imputing.targets(),
            self._task.name,
            probe(model, lambda: model_inputs(rows.first_inputs(), model))[0][0].numel(),
            groups=None if self._plan.forward else imputing.groups,
            order=imputing.groups if self._plan.forward else None,
            weights=self._weights,
            seed=self._seed,
            device=self._trial_device,
            cache_dir=self._cache_dir,
            visible=visible,
            on_batch=on_batch,
        )

    def check(self) -> nn.Module:
        """Try a new model on a few rows, and check every set against it, before any time is spent."""
        model, rows = fresh_model(self._model_fn), self._rows(TRAIN)
        outputs = probe(model, lambda: model_inputs(rows.first_inputs(), model))
        for name in self._datasets:
            self._task.check_targets(self.targets(name), outputs[0], name)
        if self._transform is not None:
            try_transform(self._transform, rows.first_inputs(), self._trial_device)
        return model

    def _layout(self, name: str) -> Layout | None:
        """A model that wants a dict gets one, even of a single field."""
        is_new, layout = name not in self._layouts, super()._layout(name)
        if is_new and layout is not None and layout.lone is not None:
            model, dataset = fresh_model(self._model_fn), AsPairs(self._datasets[name], layout)
            try:
                with warnings.catch_warnings(action="ignore"):
                    probe(model, lambda: model_inputs(default_collate([dataset[0], dataset[0]])[0], model))
            except InputError:
                self._layouts[name] = replace(layout, lone=None)
        return self._layouts[name]

    @cached_property
    def _task(self) -> Task:
        return make_task(task_for(self.task, self.targets()))

    @property
    def _module(self) -> Any:
        """The module that is being fitted, if any is."""
        return self.trainer.lightning_module if self.trainer is not None and self.trainer.state.fn == "fit" else None

    @property
    def _trial_device(self) -> torch.device:
        return best_device() if self.trainer is None else self._device

    def _imputing(self) -> Imputing:
        model, rows, module = self.check(), self._rows(TRAIN), self._module
        trainer = None if module is None else self.trainer
        recipe = read_recipe(trainer, model, len(rows), self.batch_size, self._changes.biases)
        situation = Situation(
            inputs=rows.first_inputs(),
            models=[model] if module is None else [model, module],
            amount_is_set=not recipe.penalty.leaves_amount_open,
            **self._asked,
        )
        task, placement = self._task.name, Placement.here(self._trial_device, self._n_jobs)
        imputer = NetworkImputer(rows, self._model_fn, task, placement, self._num_workers, self.keeps_imputers)
        recipe = replace(recipe, paired=self._future == "posterior")
        return Imputing(imputer, self._plan, self._fold_groups(), recipe, self._changes, self._regularizers, situation)

    def _fold_groups(self) -> Indices:
        """Rows with the same inputs share a fold, or an imputer would be judged on rows that it has seen."""
        rows = self._rows(TRAIN)
        if self._has_groups or rows.inputs is None:
            return self._groups
        held = rows.inputs.detach().cpu()
        groups = group_repeats((held.float() if held.dtype == torch.bfloat16 else held).numpy().reshape(len(held), -1))
        enough = groups is not None and groups.max() >= self._plan.folds
        return self._plan.group_codes(len(rows), groups) if enough else self._groups


def _check_trial_options(multiples: Any, inputs: str, transform: Any, future_weight: float | None) -> None:
    if multiples is not None and (np.ndim(multiples) != 1 or len(multiples) == 0):
        raise InputError(f"multiples={multiples!r} is not valid. Give a list of one or more, such as [0, 0.3, 1].")
    for multiple in () if multiples is None else multiples:
        check_number("multiples", multiple)
    check_choice("inputs", inputs, ("generated", "observed"))
    if transform is not None and not callable(transform):
        raise InputError("transform must be a function from a batch of inputs to another, such as torchvision's.")
    if transform is not None and inputs == "observed":
        raise InputError('inputs="observed" would leave the transform unused. Leave out one of the two.')
    if future_weight is not None:
        check_number("future_weight", future_weight)
    if (future_weight or 0) > 1:
        raise InputError(f"future_weight={future_weight!r} is not valid. Give a number from 0 to 1.")
