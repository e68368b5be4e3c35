"""How often `data.imputation.sets` and `.intervals` hold the truth for a user's own module, and when they warn."""

from pathlib import Path
from typing import Any

import lightning.pytorch as L
import numpy as np
import torch

from automodel import AMCallback, AMDataModule
from automodel.fitting.schedule import default_epochs
from scripts.bench.peers import OwnModule
from scripts.bench.tasks import ADAM_STEPS, TASKS
from scripts.process import QUIET, prepare_process
from scripts.store import Store
from scripts.tables import table
from scripts.uncertainty.inputs import LEVEL

NAMES = (
    "concrete", "airfoil", "wine-red", "california", "abalone",
    "credit-g", "phoneme", "vehicle", "adult", "fashion6k",
)  # fmt: skip
SEED = 0
MOVED_PIXELS = 4


def measure(name: str) -> dict[str, Any]:
    """The module is the benchmark's. New rows are the validation and test rows, since nothing is tuned on them."""
    prepare_process()
    task = TASKS[name]
    splits = task.load(SEED)
    rows = len(splits.train)
    torch.manual_seed(SEED)
    module = OwnModule(task.model(splits.input_shape, splits.classes), splits.task, 0.0 if task.adam else None)
    data = AMDataModule(splits.train, lambda: task.model(splits.input_shape, splits.classes), task=splits.task)
    epochs = round(ADAM_STEPS / (rows // task.batch_size)) if task.adam else default_epochs(rows, task.batch_size)
    L.Trainer(accelerator="cpu", max_epochs=epochs, callbacks=[AMCallback()], **QUIET).fit(module, datamodule=data)

    assert splits.val is not None
    inputs, targets = map(torch.cat, zip(splits.val.tensors, splits.test.tensors, strict=True))
    imputation = data.imputation.like_final or data.imputation
    regions, judge = getattr(data.imputation, imputation.rounds[0].region_name), imputation.regions()

    def judged(new: torch.Tensor) -> dict[str, Any]:
        predictions = module.eval().predict_step(new).detach().numpy()
        coverage = judge.coverage(regions(predictions, LEVEL), targets.numpy())
        return {"coverage": coverage, "warns": bool(imputation.usual.unlike(predictions))}

    found = {"rows": len(inputs), "kind": imputation.rounds[0].region_name, **judged(inputs)}
    return found | ({"moved": judged(inputs.roll(MOVED_PIXELS, dims=-1))} if task.images else {})


def own_module_table(store: Store, cache: Path) -> str:
    lines = []
    for name in NAMES:
        found = store.get(f"own module {name}", lambda: measure(name))  # noqa: B023 (it is called at once)
        cases = {TASKS[name].title: found, f"The same, moved {MOVED_PIXELS} pixels": found.get("moved")}
        for title, case in cases.items():
            if case is not None:
                error = float(np.sqrt(case["coverage"] * (1 - case["coverage"]) / found["rows"]))
                lines.append([title, found["kind"], [case["coverage"], error], "yes" if case["warns"] else "no"])
    return table(["Data", "Regions", "Hold the truth", "Warning"], lines)
