"""The ensemble's error on every table and split, and that of some of its parts."""

import time
from collections.abc import Sequence
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import torch

from automodel import AMClassifier, AMRegressor
from automodel.data.tables.frames import FrameEncoding
from automodel.estimators.tabular import boosting, ensemble, forest, kernel, networks
from automodel.estimators.tabular.problem import Candidate
from automodel.estimators.tabular.stacking import assemble
from scripts.real_tables import NAMES, RealTable, read_table
from scripts.store import RESULTS, Store
from scripts.table_bench.peers import SPLITS

OUR_RESULTS = Store(RESULTS / "tables" / "ensemble.json")
ABLATED_SPLITS = range(1)
TREES = (boosting.KIND, forest.KIND)
PARTS = {
    "Without the networks": (kernel.KIND, *TREES),
    "Without the kernel model": (networks.KIND, *TREES),
    "Without the trees": (networks.KIND, kernel.KIND),
    "The trees alone": TREES,
    "The kernel model alone": (kernel.KIND,),
    "The networks alone": (networks.KIND,),
}
UNPENALISED = "The networks alone, without λ"


def ours(task: str, features: Any, seed: int) -> AMClassifier | AMRegressor:
    """The ensemble at its defaults."""
    return (AMClassifier if task == "classification" else AMRegressor)(random_state=seed, device="cpu")


def measure_ours(table: RealTable, seed: int) -> dict[str, Any]:
    """One fit through the public estimator. The ablation averages some of that fit's candidates anew."""
    training, validation, test = table.split(seed)
    model, features, truth = ours(table.task, None, seed), table.features, table.truth[test]
    with mock.patch.object(ensemble, "assemble", wraps=assemble) as spy:
        start = time.process_time()
        model.fit(features.iloc[training], table.target[training])
        seconds = time.process_time() - start
    if isinstance(model, AMClassifier):
        covered = model.predict_set(features.iloc[test])[truth[:, None] == model.classes_]
    else:
        lower, upper = model.predict_interval(features.iloc[test]).T
        covered = (lower <= truth) & (truth <= upper)
    return {
        "validation": table.error(validation, model.predict(features.iloc[validation])),
        "test": table.error(test, model.predict(features.iloc[test])),
        "seconds": seconds,
        "coverage": covered.mean(),
        "weights": model.model_weights_,
        "chosen": {name: choice["chosen"] for name, choice in model.choices_.items()},
        "parts": _ablate(table, seed, *spy.call_args.args) if seed in ABLATED_SPLITS else {},
    }


def _ablate(table: RealTable, seed: int, problem: Any, candidates: Sequence[Candidate], *rest: Any) -> dict[str, float]:
    training, _, test = table.split(seed)
    inputs = torch.from_numpy(FrameEncoding.fit(table.features.iloc[training]).transform(table.features.iloc[test]))
    targets = table.target[training]
    finished = [Candidate(**vars(one) | {"finish": partial(lambda model: model, one.finish())}) for one in candidates]

    def error(chosen: Sequence[Candidate]) -> float:
        outputs = assemble(problem, chosen, *rest)[0](inputs).numpy()
        if table.task == "classification":
            return table.error(test, np.unique(targets)[outputs.argmax(axis=1)])
        return table.error(test, targets.mean() + targets.std() * outputs)

    errors = {name: error([one for one in finished if one.kind in kinds]) for name, kinds in PARTS.items()}
    unpenalised = networks.race_networks(problem, networks.NetworkOptions(multiples=(0.0,)))
    return errors | {UNPENALISED: error([entry.candidate for entry in unpenalised.values()])}


def measure_accuracy() -> None:
    """Measure whatever is not stored yet, a split at a time."""
    tables = [read_table(name) for name in NAMES]
    for seed in SPLITS:
        for table in tables:
            OUR_RESULTS.get(f"{table.name}/{seed}", partial(measure_ours, table, seed))
