"""One round of folds, for models that make their own out-of-fold predictions: the table model and the heads."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from automodel.arrays import Array
from automodel.imputation.forward import NEGLIGIBLE, ForwardImputation
from automodel.imputation.predictive import Predictive
from automodel.imputation.record import Imputation
from automodel.imputation.splits import Plan, Split, check_groups, folds_for
from automodel.imputation.times import time_ranks


@dataclass(frozen=True)
class Folding:
    """The folds of the `counted` rows. `codes` are those rows' groups or times, and splits number them alone."""

    counted: Array
    codes: Array
    plan: Plan

    @classmethod
    def of(
        cls,
        counted: Array,
        groups: ArrayLike | None,
        order: ArrayLike | None,
        repeats: Callable[[], Array | None],
        folds: int,
        seed: int,
    ) -> Self:
        """Forward in `order`, or else by `groups`. Without either, `repeats` groups the counted rows."""
        rows, forward = int(counted.sum()), order is not None
        if order is None:
            codes = repeats() if groups is None else check_groups(groups, len(counted))[counted]
        else:
            codes = time_ranks(time_ranks(order, len(counted), groups)[counted], rows)
        plan = Plan(1, folds_for(folds, rows, codes, forward), (1.0,), seed=seed, forward=forward)
        return cls(counted, plan.group_codes(rows, codes), plan)

    @cached_property
    def splits(self) -> list[Split]:
        """Each learns from its `future` rows."""
        return self.plan.splits(self.codes, 0, 1.0)

    @cached_property
    def judged(self) -> Array:
        """The rows that some fold holds out, in rising order. In time, the earliest are not among them."""
        return np.sort(np.concatenate([split.held_out for split in self.splits]))

    def imputation(self, held_out: Predictive, targets: Array, final: Callable[[Array], Predictive]) -> Imputation:
        """Over all rows, from the `judged` ones' predictions. `final` is the final model's, for a mask of rows.

        That model stands in for the folds where a row is not counted. In time it cannot, having seen later rows.
        """
        places = np.flatnonzero(self.counted)
        judged = np.isin(np.arange(len(targets)), places[self.judged])
        found = Imputation.from_rounds([held_out], targets[judged], self.plan)
        if self.plan.forward:
            return ForwardImputation.around(found, [places[split.held_out] for split in self.splits], targets)
        return found if judged.all() else found.with_uncounted_rows(judged, final(~judged), targets)


def foreseeable(columns: Array, weights: Array, folds: Iterable[tuple[Array, Array]]) -> Array:
    """Weights for judging forward folds, each a pair of earlier and later rows. `columns` has one for each output.

    A class that first occurs in the later rows takes any model by surprise. The final model does know that class, so
    those rows must not teach it to distrust its own scores.
    """
    weights = weights.copy()
    for earlier, later in folds:
        is_new = (np.ptp(columns[earlier], axis=0) == 0) & (columns[later] != columns[earlier[0]])
        weights[later[is_new.any(axis=1)]] *= NEGLIGIBLE
    return weights
