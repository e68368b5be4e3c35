"""Finding the out-of-fold predictions that versions 1 and 2 cached for the same data, model and settings.

A fold's file is as it was then. What has changed is how imputers train, and so the hash that names the file.
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from automodel.compat.runs import FORMER_IMPUTER
from automodel.fitting.fingerprint import Fingerprint
from automodel.fitting.imputing import Imputing
from automodel.fitting.schedule import default_epochs
from automodel.imputation.engine import FoldFitter, impute_with
from automodel.imputation.execution.cache import FoldCache, split_digest
from automodel.imputation.record import Imputation
from automodel.imputation.splits import Indices, Plan, Split

log = logging.getLogger(__name__)

WARPS = [0.0, *(size / 1000 for size in range(10, 321))]  # Version 2 measured one, and kept it nowhere but in the key.


class _Spelt(str):
    """Stands in a fold's key as these very letters."""

    __repr__ = str.__str__


@dataclass(frozen=True)
class _OldSplit(Split):
    winner: _Spelt  # of version 2's trials, or nothing


def stored_imputation(cache: FoldCache, fingerprint: Fingerprint, imputing: Imputing) -> Imputation | None:
    """The imputation that an earlier release left in the cache's folder, if all of its folds are there."""
    if not (names := {path.stem for path in cache.directory.glob("*.npz")}):
        return None
    cache, rows = replace(cache, fingerprint=_old_key(fingerprint, imputing)), imputing.imputer.rows
    # Both releases resampled, at one of these ratios by default, and version 1 kept no repeated rows together.
    plans = [replace(imputing.plan, ratios=imputing.plan.ratios or [ratio]) for ratio in (1.0, 2.0)]
    for plan, groups in product(plans, (imputing.groups, np.arange(len(rows)))):
        digest = split_digest(cache.fingerprint, plan.splits(groups, 0, plan.candidates[0])[0])
        for winner in _winners(imputing):
            (candidate := digest.copy()).update(winner.encode())
            splits = partial(_splits, plan, groups, winner)
            if candidate.hexdigest()[:40] in names and (imputation := _load(cache, plan, splits, imputing)):
                log.info("Using the out-of-fold predictions that an earlier release left in %s.", cache.directory)
                return imputation
    return None


def _load(cache: FoldCache, plan: Plan, splits: partial[list[Split]], imputing: Imputing) -> Imputation | None:
    def missing(split: Split) -> None:
        raise LookupError

    try:
        return impute_with(FoldFitter(missing, cache), imputing.targets(), plan, splits)  # type: ignore[arg-type]
    except LookupError:
        return None


def _splits(plan: Plan, groups: Indices, winner: str, index: int, ratio: float) -> list[Split]:
    return [_OldSplit(**vars(split), winner=_Spelt(winner)) for split in plan.splits(groups, index, ratio)]


def _winners(imputing: Imputing) -> Iterator[str]:
    yield ""
    multiples = {None, 0.0, 0.3, 1.0, *map(float, imputing.situation.multiples or ())}
    generations = [(0.0, False, False), (0.0, False, True)]
    if getattr(imputing.situation.inputs, "ndim", 0) == 4:  # Only images were warped and mirrored.
        generations += product(WARPS, (False, True), [False])
    for multiple, (warp, mirror, own) in product(multiples, generations):
        yield f"{multiple}Generation(warp={warp}, mirror={mirror}, own={own})FalseNone()"


def _old_key(found: Fingerprint, imputing: Imputing) -> str:
    settings, recipe, rows = FORMER_IMPUTER | imputing.changes.given, imputing.recipe, len(imputing.imputer.rows)
    epochs = recipe.steps // recipe.epoch_steps(rows) or default_epochs(rows, recipe.batch_size)
    epoch_steps = max(rows * (1 - 1 / imputing.plan.folds) // recipe.batch_size, 1)
    settings["epochs"] = settings["epochs"] or max(min(epochs, math.ceil(300 / epoch_steps)), math.ceil(0.3 * epochs))
    if settings["floor"] is None and (settings["penalty"], found.task) == ("l1", "regression"):
        settings["floor"] = 1.0
    fitting = (found.keeps_weights, settings, recipe.batch_size, found.workers, found.device)
    return repr((1, found.rows, found.model, found.task, *fitting, *filter(None, [found.transform])))
