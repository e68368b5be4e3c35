"""The part of the report that depends on the kind of target. Each has a class and a template."""

from automodel.runs.report.targets.base import TargetPart
from automodel.runs.report.targets.classes import ClassesPart
from automodel.runs.report.targets.numbers import NumbersPart
from automodel.runs.report.targets.several import LabelsPart, SeveralNumbersPart

PARTS: dict[str, type[TargetPart]] = {
    "classification": ClassesPart,
    "regression": NumbersPart,
    "multilabel": LabelsPart,
    "multioutput": SeveralNumbersPart,
}
