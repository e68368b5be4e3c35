"""How good predicted classes are, and where they go wrong."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse import coo_array

from automodel.arrays import Array
from automodel.imputation.record import HARD
from automodel.runs.report import figures
from automodel.runs.report.estimates import Estimate, Measure, area_under_curve
from automodel.runs.report.targets.base import Followed, TargetPart

NAMED_CLASSES = 12  # at most, in a confusion matrix
SHOWN_PAIRS = 8
TOP_SHARES = (0.01, 0.05, 0.1, 0.2)
ACCURACY = Measure("Accuracy", "the share of rows that are right", is_share=True)
BALANCED = Measure("Balanced accuracy", "the same, with each class counting alike", is_share=True)
AUC = Measure("AUC", "how often a class's own row gets a higher probability than another row; 1 is perfect")


class ClassesPart(TargetPart):
    """Test rows with a label that training lacks count against the accuracy alone."""

    template, also_shown = "targets/classes.html.jinja", HARD

    @cached_property
    def shares(self) -> Array:
        """Of each class among the training rows."""
        totals = np.bincount(self.splits.train.tensors[1].numpy(), self.splits.weights, self.splits.classes)
        return totals / totals.sum()

    def measure(self, values: Array) -> dict[Measure, Estimate]:
        labels, weights = self.targets, self.weights
        right, present = values.argmax(axis=1) == labels, np.flatnonzero(np.bincount(labels, weights))
        found = {
            ACCURACY: Estimate.mean((1 - self.splits.unknown_label_share) * right, weights),
            BALANCED: Estimate.average([Estimate.mean(right, weights * (labels == one)) for one in present]),
        }
        if len(present) > 1:
            found[AUC] = Estimate.average([area_under_curve(labels == one, values[:, one], weights) for one in present])
        return found

    def guess(self) -> Array:
        return np.broadcast_to(self.shares, self.values.shape)

    def fit_linear(self, features: Array, targets: Array, weights: Array, tested: Array) -> Array:
        from sklearn.linear_model import LogisticRegression  # Here, since it takes a second to load.
        from sklearn.model_selection import KFold, TimeSeriesSplit

        seen, labels = np.unique(targets, return_inverse=True)
        # A penalty on the summed loss hardly depends on the number of rows.
        some = np.arange(0, len(labels), np.clip(len(labels) // 300, 1, 20))

        def held_out_loss(model: LogisticRegression) -> float:
            loss = 0.0
            for known, new in (KFold(3) if self.splits.order is None else TimeSeriesSplit(3)).split(some):
                chances = model.fit(features[some[known]], labels[some[known]]).predict_proba(features[some[new]])
                loss -= np.log(chances.sum(axis=1, where=model.classes_ == labels[some[new], None]) + 1e-3).sum()
            return loss

        model, probabilities = LogisticRegression(), np.array(self.guess())
        with suppress(ValueError):  # A fold may have one class only.
            model = min((LogisticRegression(C=inverse) for inverse in (0.01, 0.1, 1, 10)), key=held_out_loss)
        if len(seen) > 1:
            probabilities[:] = 0
            probabilities[:, seen] = model.fit(features, labels, weights).predict_proba(tested)
        return probabilities

    def errors(self, values: Array, targets: Array) -> Array:
        return (values.argmax(axis=1) != targets).astype(float)

    def follow(self, means: Array) -> Followed:
        """The rarer of two classes, and of more the one that moves most."""
        one = self.rarest if self.splits.classes == 2 else int(np.ptp(means, axis=0).argmax())
        return Followed(f"chance of {self.splits.source.class_names[one]}", means[:, one], means[:, one])

    def figures(self) -> Iterator[tuple[str, Figure]]:
        yield "calibration", figures.reliability(self.values, self.targets)
        if self.splits.classes > NAMED_CLASSES:
            yield "confusion", figures.confusion(self.confusion)

    @property
    def rarest(self) -> int:
        """In training. Of equals it is the last, as "yes" is after "no"."""
        return len(self.shares) - 1 - int(self.shares[::-1].argmin())

    def thresholds(self) -> list[dict[str, float]]:
        """For two classes: what is found by picking the rows with the highest chance of the rarer. Ties are all in."""
        chances, wanted = self.values[:, self.rarest], self.weights * (self.targets == self.rarest)
        if self.splits.classes != 2 or not wanted.any():
            return []
        ranked, table = np.sort(chances)[::-1], {}
        for share in TOP_SHARES:
            threshold = ranked[max(1, round(share * len(ranked))) - 1]
            if (weight := self.weights[picked := chances >= threshold].sum()) > 0:
                found = wanted[picked].sum()
                line = {"share": picked.mean(), "rows": int(picked.sum()), "threshold": threshold}
                table[threshold] = line | {"precision": found / weight, "recall": found / wanted.sum()}
        return list(table.values())

    @cached_property
    def confusion(self) -> Array:
        """How many test rows of the class of a row were predicted as the class of a column."""
        pairs, shape = (self.targets, self.values.argmax(axis=1)), (self.splits.classes,) * 2
        return coo_array((np.ones(len(self.targets), int), pairs), shape=shape).toarray()

    def by_class(self) -> list[dict[str, Any]]:
        """Figures for each class, counting rows."""
        names, counts = self.splits.source.class_names, self.confusion
        covered = None if self.covered is None else np.bincount(self.targets, self.covered, len(names))
        return [
            {
                "name": name,
                "rows": int(rows),
                "recall": counts[one, one] / rows if rows else None,
                "precision": counts[one, one] / called if called else None,
                "coverage": covered[one] / rows if rows and covered is not None else None,
            }
            for one, (name, rows, called) in enumerate(zip(names, counts.sum(axis=1), counts.sum(axis=0), strict=True))
        ]

    def hardest_first(self) -> list[dict[str, Any]]:
        """Those, from the class that is found least often."""
        return sorted(self.by_class(), key=lambda item: 2 if item["recall"] is None else item["recall"])

    @staticmethod
    def largest_off_diagonal(matrix: Array, least: float = 0.0) -> list[tuple[int, int, float]]:
        """The row, column and value of the largest entries that are above `least` and off the diagonal."""
        others = matrix * (1 - np.eye(len(matrix)))
        rows, columns = np.nonzero(others > least)
        order = np.argsort(-others[rows, columns], kind="stable")[:SHOWN_PAIRS]
        return [(int(rows[one]), int(columns[one]), float(others[rows[one], columns[one]])) for one in order]
