"""Several labels or numbers for each row. Each is judged as a single target is, and the figures are averaged."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch.utils.data import TensorDataset

from automodel.arrays import Array
from automodel.fitting.tasks.base import OneTarget
from automodel.runs.report import figures
from automodel.runs.report.estimates import Estimate, Measure
from automodel.runs.report.targets.base import Followed, TargetPart
from automodel.runs.report.targets.classes import AUC, ClassesPart
from automodel.runs.report.targets.numbers import MAE, R_SQUARED, RMSE, NumbersPart
from automodel.serving.predictor import Forecast
from automodel.uncertainty.several import as_two_classes

DRAWN_NUMBERS = 12  # at most, the hardest
LABELS_RIGHT = Measure("Accuracy", "the share of all labels, present or absent, that are right", is_share=True)
ROWS_RIGHT = Measure("Exact match", "the share of rows with every label right", is_share=True)
MEAN_AUC = Measure("Mean AUC", "how often a row with a label gets a higher probability than one without; 1 is perfect")
RELATIVE_RMSE = Measure(
    "Relative RMSE", "root mean squared error, with each target in its own standard deviations", higher_is_better=False
)
MEAN_R_SQUARED = Measure("Mean R²", "the share of a target's variation that is explained; 1 is perfect")


class SeveralPart(TargetPart):
    """`parts` has a `single` part for each target."""

    named = ("target",)
    single: type[TargetPart]

    @cached_property
    def parts(self) -> list[Any]:
        return [self._alone(*one) for one in enumerate(self.task.each(self.values, self.region, self.targets))]

    def _alone(self, place: int, one: OneTarget) -> TargetPart:
        splits, name, tested = self.splits, self.splits.source.class_names[place], torch.from_numpy(one.targets)
        alone = replace(
            splits,
            train=TensorDataset(splits.train.tensors[0], splits.train.tensors[1][:, place].to(tested.dtype)),
            test=TensorDataset(splits.test.tensors[0], tested),
            classes=one.predictions[0].size,
            source=replace(splits.source, target=name, class_names=(f"not {name}", name)),
        )
        forecast, joined = Forecast(one.predictions, one.region), self.findings.regions
        regions = joined and joined.parts[place]  # type: ignore[attr-defined]
        return self.single(replace(self.findings, splits=alone, task=one.task, forecast=forecast, regions=regions))

    def guess(self) -> Array:
        means = np.average(self.splits.train.tensors[1].double().numpy(), 0, self.splits.weights)
        return np.broadcast_to(means, self.values.shape)

    def fit_linear(self, features: Array, targets: Array, weights: Array, tested: Array) -> Array:
        each = zip(self.parts, self.task.each(targets, None, targets), strict=True)
        found = [part.fit_linear(features, one.targets, weights, tested) for part, one in each]
        return np.column_stack([one.reshape(len(tested), -1)[:, -1] for one in found])  # A label is the last class.

    def more_metrics(self) -> dict[str, Any]:
        scores = [part.task.scores(part.values, part.targets, self.weights) for part in self.parts]
        if self.region is not None:
            scores = [own | {"coverage": self.coverage(place)} for place, own in enumerate(scores)]
        return {"test_by_target": dict(zip(self.splits.source.class_names, scores, strict=True))}

    def coverage(self, place: int) -> float | None:
        """Of one target."""
        if self.findings.regions is None or self.region is None:
            return None
        return self.findings.regions.coverage(self.region[:, [place]], self.targets[:, [place]], self.weights)

    def _mean_of(self, measure: Measure, name: Measure, values: Array) -> dict[Measure, Estimate]:
        """Over the targets that have this measure, which one that never varies does not."""
        each = zip(self.parts, self.task.each(values, None, self.targets), strict=True)
        found = [own[measure] for part, one in each if measure in (own := part.measure(one.predictions))]
        return {name: Estimate.average(found)} if found else {}

    def _actual(self) -> dict[str, Array]:
        return {f"actual_{part.splits.source.target}": part.targets for part in self.parts}


class LabelsPart(SeveralPart):
    """A label is predicted where its probability is over a half."""

    template, also_shown, single = "targets/labels.html.jinja", ClassesPart.also_shown, ClassesPart

    def measure(self, values: Array) -> dict[Measure, Estimate]:
        wrong = self.errors(values, self.targets)
        found = {
            LABELS_RIGHT: Estimate.mean(1 - wrong, self.weights),
            ROWS_RIGHT: Estimate.mean(wrong == 0, self.weights),
        }
        return found | self._mean_of(AUC, MEAN_AUC, values)

    def errors(self, values: Array, targets: Array) -> Array:
        return ((values > 0.5) != targets).mean(axis=1)

    def follow(self, means: Array) -> Followed:
        """The label that moves most."""
        one = int(np.ptp(means, axis=0).argmax())
        return Followed(f"chance of {self.splits.source.class_names[one]}", means[:, one], means[:, one])

    def figures(self) -> Iterator[tuple[str, Figure]]:
        yield "calibration", figures.reliability(as_two_classes(self.values.ravel()), self.targets.ravel(), "labels")

    def coverage(self, place: int) -> float | None:
        return super().coverage(place) if self.weights @ self.targets[:, place] else None

    def by_label(self) -> list[dict[str, Any]]:
        """Figures for each label."""
        labels = []
        for place, part in enumerate(self.parts):
            area = part.measure(part.values).get(AUC)
            labels.append(part.by_class()[1] | {"auc": area and area.value, "coverage": self.coverage(place)})
        return labels


class SeveralNumbersPart(SeveralPart):
    """What is said of all the numbers together is in standard deviations of each, as the task measures them."""

    template, also_shown, single = "targets/several_numbers.html.jinja", NumbersPart.also_shown, NumbersPart

    def measure(self, values: Array) -> dict[Measure, Estimate]:
        squared = self.task.row_scores(values, self.targets)[self.task.score_name]
        found = {RELATIVE_RMSE: Estimate.mean(squared, self.weights).root()}
        return found | self._mean_of(R_SQUARED, MEAN_R_SQUARED, values)

    def errors(self, values: Array, targets: Array) -> Array:
        return self.task.robust_losses(values, targets)

    def follow(self, means: Array) -> Followed:
        """The number that moves most, for its spread."""
        units = self.task.units()
        places = (means - units["centre"]) / units["unit"]
        one = int(np.ptp(places, axis=0).argmax())
        return self.parts[one].follow(means[:, one])._replace(places=places[:, one])

    def figures(self) -> Iterator[tuple[str, Figure]]:
        for place, part in enumerate(self.hardest_first[:DRAWN_NUMBERS]):
            yield from ((f"{name} {place}", figure) for name, figure in part.figures())

    @cached_property
    def hardest_first(self) -> list[NumbersPart]:
        """By their errors in standard deviations."""
        return sorted(self.parts, key=lambda part: -part.task.scores(part.values, part.targets)["loss"])

    def by_number(self) -> Iterator[dict[str, Any]]:
        """Figures for each number, in its own units."""
        for place, part in enumerate(self.parts):
            found, guessed = part.measure(part.values), part.measure(part.guess())
            yield {
                "name": part.splits.source.target,
                "errors": [found[MAE].value, guessed[MAE].value, found[RMSE].value],
                "explained": found[R_SQUARED].value if R_SQUARED in found else None,
                "coverage": self.coverage(place),
                "width": None if self.region is None else part.typical_width(),
            }
