"""Run folders written directly, with no training, so that they cost nothing."""

from pathlib import Path

import numpy as np
import pytest
import torch

from automodel.fitting.tasks import make_task
from automodel.serving.stored import Member, StoredModel
from automodel.uncertainty.intervals import IntervalCalibration
from automodel.uncertainty.sets import SetCalibration

NETWORK = "automodel.models.networks.fully_connected"
COLUMNS = [
    {"name": "weight", "kind": "number", "centre": 20.0, "scale": 10.0, "gaps": True},
    {"name": "region", "kind": "category", "levels": ["east", "west"]},
]
TABLE = {"kind": "table", "columns": COLUMNS, "identifiers": [], "dayfirst": None}
TABLE |= {"reading": {"dayfirst": None, "missing": []}, "ranges": {"weight": [1.0, 40.0]}}
STORED = Path(__file__).parents[1] / "runs/stored"
RECORDS = [{"id": "a", "region": "east", "weight": 3.5}, {"id": "b", "region": "west", "weight": None}]


def store_run(
    classes=(), *, target=NETWORK, shape=(4,), inputs=TABLE, state=None, task=None, units=(500.0, 40.0), **options
):
    """A run in the folder "run", whose imputers all differ. `state` gives a model's weights."""
    architecture = {"_target_": target, "input_shape": list(shape), "outputs": len(classes) or 1, **options}
    task, rng = task or make_task("classification" if classes else "regression"), np.random.default_rng(0)
    if task.name.startswith("multi"):
        regions = None
    elif classes:
        regions = SetCalibration.fit(rng.dirichlet([30] * len(classes), 200), rng.integers(len(classes), size=200))
    else:
        regions = IntervalCalibration.fit(rng.normal(size=50), rng.normal(size=50))
    described = architecture, {}, inputs, list(classes)
    state = state or (lambda: StoredModel(*described, None, [], None, task).build().state_dict())
    final, *others = (Member(state(), *units, 1.0) for _ in range(4))
    StoredModel(*described, final, others, regions, task).save(Path("run"))
    return Path("run")


@pytest.fixture
def rows():
    return torch.randn(1000, 4)
