"""The kinds of target. A `Task` and its predictive family own all that differs between them."""

from typing import Any

from automodel.errors import check_choice
from automodel.fitting.tasks.base import Task
from automodel.fitting.tasks.classes import Classification
from automodel.fitting.tasks.labels import SeveralLabels
from automodel.fitting.tasks.numbers import Regression
from automodel.fitting.tasks.several_numbers import SeveralNumbers

TASKS: dict[str, type[Task]] = {task.name: task for task in (Classification, Regression, SeveralLabels, SeveralNumbers)}


def make_task(name: str, **options: Any) -> Task:
    """The task of this name. `options` are those of its `description`."""
    check_choice("task", name, TASKS)
    return TASKS[name](**options)


def task_for(name: str, targets: Any) -> str:
    """The name of the task for `targets`, an array or a tensor. Users say "regression" for one number or several."""
    check_choice("task", name, TASKS)
    if TASKS[name] not in (Regression, SeveralNumbers):
        return name
    return SeveralNumbers.name if targets.ndim > 1 and targets.shape[1] > 1 else Regression.name
