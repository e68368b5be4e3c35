"""`recipe=paper` on MNIST with FC-400 and the CNN, beside the paper's Table 4. See docs/benchmarks.md."""

import argparse
import shutil
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import torch

from automodel.runs.folder import CHECKPOINTS, RunFolder
from automodel.runs.run import run
from scripts.commands import compose_job
from scripts.store import DOCS, RESULTS, ROOT, Store
from scripts.tables import fill_section, table

PUBLISHED = {("l1", "weight"): 1.222, ("l1", "model"): 1.180, ("l2", "weight"): 1.178, ("l2", "model"): 1.246}
PUBLISHED_CNN = 0.584  # L1 per weight
# The paper's own imputers are 16 CNNs of 50 epochs each, which would take most of a day.
CHEAP_IMPUTERS = ("rounds=2", "ratios=[1.0]", "imputer.epochs=10", "imputer.every=4")
TITLES = {"fc400": "FC-400", "cnn": "CNN with cheaper imputers"}
RUNS = ROOT / "runs" / "paper"


def measure(model: str, penalty: str, per: str, seed: int, jobs: int) -> dict[str, Any]:
    """A model's runs at one seed share their imputation and their warm-up, which the final penalty does not change."""
    folder = RunFolder(RUNS / model / str(seed) / f"{penalty}-{per}")
    places = [f"output_dir={folder.path}", f"imputation.cache_dir={RUNS / 'imputation'}"]
    settings = [f"method.penalty={penalty}", f"method.per={per}", f"seed={seed}", f"imputation.n_jobs={jobs}"]
    settings += [f"imputation.{change}" for change in CHEAP_IMPUTERS if model == "cnn"]
    job = compose_job([f"experiment=mnist_{model}", "recipe=paper", *settings, *places])
    finished = [other for path in folder.path.parent.glob("*") if (other := RunFolder(path)).result()]
    if finished and not folder.path.exists():
        folder.save_config(asdict(job.config))
        (folder.path / CHECKPOINTS).mkdir()
        shutil.copy(finished[0].checkpoint("warmup"), folder.path / CHECKPOINTS)
    run(job)
    metrics = folder.result()
    return {"error": 100 * metrics["test_error"], "loss": metrics["test_loss"], "ratio": metrics["ratio"]}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m scripts.paper_mnist", description=__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=2, help="imputers at a time")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    store, lines = Store(RESULTS / "paper_mnist.json"), []
    fits = [("fc400", *key, published) for key, published in PUBLISHED.items()] + [
        ("cnn", "l1", "weight", PUBLISHED_CNN)
    ]
    for model, penalty, per, published in fits:
        key, one_seed = f"{model} {penalty} {per}".removeprefix("fc400 "), partial(measure, model, penalty, per)
        runs = [store.get(f"{key} {seed}", partial(one_seed, seed, arguments.jobs)) for seed in range(arguments.seeds)]
        error, loss = (float(np.mean([one[score] for one in runs])) for score in ("error", "loss"))
        title = f"{TITLES[model]}, {penalty.upper()} per {per}"
        lines.append([title, len(runs), error, published, f"{error - published:+.2f}", loss])
    header = ["Model and penalty", "Seeds", "Test error, %", "The paper's", "Difference", "Log loss"]
    fill_section(DOCS / "benchmarks.md", "paper", table(header, lines))


if __name__ == "__main__":
    main()
