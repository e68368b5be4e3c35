"""The ensemble's error on every table and split, and that of some of its parts."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any
from unittest import mock

from automodel import AMClassifier, AMRegressor
from automodel.estimators.tabular import boosting, ensemble, forest, kernel, networks, stacking, training
from automodel.estimators.tabular.problem import Candidate
from scripts.real_tables import NAMES, WIDE, RealTable, read_table
from scripts.store import RESULTS, Store
from scripts.table_bench.peers import SPLITS, splits_of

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
FREE = "With no model dropped for its time"
# The design without embeddings, so that the penalty alone differs: its multiple, and the height of a column's λ.
PENALTIES = {"No λ": (0.0, 0.0), "λ for each layer": (0.3, 0.0), "And for each column": (0.3, training.COLUMN_HEIGHT)}


def ours(task: str, features: Any, seed: int) -> AMClassifier | AMRegressor:
    """The ensemble at its defaults."""
    return (AMClassifier if task == "classification" else AMRegressor)(random_state=seed, device="cpu")


def measure_ours(table: RealTable, seed: int) -> dict[str, Any]:
    """One fit through the public estimator. The ablation averages some of that fit's candidates anew."""
    known, validation, test = table.split(seed)
    model, features, truth = ours(table.task, None, seed), table.features, table.truth[test]
    with mock.patch.object(ensemble, "assemble", wraps=stacking.assemble) as spy:
        start = time.process_time()
        model.fit(features.iloc[known], table.target[known])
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
        "parts": _ablate(table, test, model, *spy.call_args.args) if seed in ABLATED_SPLITS else {},
    }


def _ablate(
    table: RealTable, test: Any, model: Any, problem: Any, candidates: Sequence[Candidate], scaler: Any
) -> dict[str, float]:
    candidates = [replace(one, finish=cache(one.finish)) for one in candidates]

    def error(chosen: Sequence[Candidate]) -> float:
        with mock.patch.object(model, "_model", stacking.assemble(problem, chosen, scaler)[0]):
            return table.error(test, model.predict(table.features.iloc[test]))

    errors = {name: error([one for one in candidates if one.kind in kinds]) for name, kinds in PARTS.items()}
    errors[FREE] = error([replace(one, cost=0.0) for one in candidates])
    for name, (multiple, height) in PENALTIES.items():
        with mock.patch.object(training, "COLUMN_HEIGHT", height):
            entries = networks.race_networks(problem, networks.NetworkOptions(), [networks.Design(False, multiple)])
        errors[name] = error([entry.candidate for entry in entries.values()])
    return errors


def measure_accuracy() -> None:
    """Measure whatever is not stored yet, a split at a time."""
    tables = [read_table(name) for name in (*NAMES, *WIDE)]
    for seed in SPLITS:
        for table in (one for one in tables if seed in splits_of(one.name)):
            OUR_RESULTS.get(f"{table.name}/{seed}", partial(measure_ours, table, seed))
