"""The kinds of target. A `Task` and its predictive family own all that differs between them."""

from typing import Any

from automodel.errors import check_choice
from automodel.fitting.tasks.base import Task
from automodel.fitting.tasks.classes import Classification
from automodel.fitting.tasks.numbers import Regression

TASKS: dict[str, type[Task]] = {task.name: task for task in (Classification, Regression)}


def make_task(name: str, **options: Any) -> Task:
    """The task of this name. `options` are those of its `description`."""
    check_choice("task", name, TASKS)
    return TASKS[name](**options)
