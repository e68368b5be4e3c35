"""`recipe=paper` on MNIST with FC-400, beside the paper's Table 4. See docs/benchmarks.md."""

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
RUNS = ROOT / "runs" / "paper"


def measure(penalty: str, per: str, seed: int, jobs: int) -> dict[str, Any]:
    """A seed's four runs share their imputation and their warm-up, since neither depends on the final penalty."""
    folder = RunFolder(RUNS / str(seed) / f"{penalty}-{per}")
    places = [f"output_dir={folder.path}", f"imputation.cache_dir={RUNS / 'imputation'}"]
    settings = [f"method.penalty={penalty}", f"method.per={per}", f"seed={seed}", f"imputation.n_jobs={jobs}"]
    job = compose_job(["experiment=mnist_fc400", "recipe=paper", *settings, *places])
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
    seeds, measure_one = arguments.seeds, partial(measure, jobs=arguments.jobs)
    torch.set_num_threads(1)
    store, lines = Store(RESULTS / "paper_mnist.json"), []
    for (penalty, per), published in PUBLISHED.items():
        runs = [store.get(f"{penalty} {per} {seed}", partial(measure_one, penalty, per, seed)) for seed in range(seeds)]
        error, loss = (float(np.mean([one[score] for one in runs])) for score in ("error", "loss"))
        lines.append([f"{penalty.upper()} per {per}", seeds, error, published, f"{error - published:+.2f}", loss])
    header = ["Penalty", "Seeds", "Test error, %", "The paper's", "Difference", "Log loss"]
    fill_section(DOCS / "benchmarks.md", "paper", table(header, lines))


if __name__ == "__main__":
    main()
