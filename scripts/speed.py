"""What a step costs over a plain step. See docs/benchmarks.md."""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import lightning.pytorch as L
import torch
from torch import nn
from torch.utils.data import TensorDataset

from automodel import AMDataModule, AMModule
from automodel.integrations.lightning.plain_data import PlainDataModule
from automodel.integrations.lightning.plain_module import PlainModule
from automodel.models.networks import convolutional, fully_connected, linear
from scripts.process import QUIET, prepare_process
from scripts.store import DOCS, RESULTS, Store, timing_lock
from scripts.tables import fill_section, table

SHAPE, BATCH, LONG_RUN = (1, 28, 28), 64, 50_000
# With the steps in a turn.
MODELS: dict[str, tuple[Callable[[], nn.Module], int]] = {
    "FC-400": (partial(fully_connected, SHAPE, 10, 400), 160),
    "CNN": (partial(convolutional, SHAPE, 10), 32),
}
# The multiple of the penalty, and the steps that the run is planned to have, which decide whether it is compiled.
VARIANTS = {"No penalty chosen": (0.0, LONG_RUN), "Long run, compiled": (0.1, LONG_RUN), "Short run": (0.1, 1000)}


class _TimeFirstEpoch(L.Callback):
    def on_train_epoch_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self.start = self._now(pl_module)

    def on_train_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self.seconds, trainer.should_stop = self._now(pl_module) - self.start, True

    @staticmethod
    def _now(module: L.LightningModule) -> float:
        if module.device.type != "cuda":
            return time.process_time()
        torch.cuda.synchronize()
        return time.perf_counter()


def _turn(module: PlainModule, data: PlainDataModule, planned: int, accelerator: str) -> float:
    timer = _TimeFirstEpoch()
    L.Trainer(accelerator=accelerator, devices=1, max_steps=planned, callbacks=[timer], **QUIET).fit(module, data)
    return timer.seconds


def step_costs(name: str, repeats: int, accelerator: str = "cpu") -> dict[str, Any]:
    """The variants take turns, so that a change in the machine's speed reaches them all."""
    make_model, steps = MODELS[name]
    rows = TensorDataset(torch.randn(BATCH * steps, *SHAPE), torch.randint(10, (BATCH * steps,)))
    turns = {"plain": partial(_turn, PlainModule(make_model(), lr=1e-3), PlainDataModule(rows), LONG_RUN)}
    for variant, (multiple, planned) in VARIANTS.items():
        # Imputation is not timed here, so it gets the least that will do.
        imputation: dict[str, Any] = {"rounds": 1, "imputer": {"epochs": 1}, "inputs": "observed"}
        imputation["regularizers"] = {"dropout": None, "soft_targets": None}
        data = AMDataModule(rows, partial(linear, SHAPE, 10), multiples=[multiple], **imputation)
        turns[variant] = partial(_turn, AMModule(make_model(), lr=1e-3), data, planned)
    # The first round compiles.
    rounds = [{variant: turn(accelerator) for variant, turn in turns.items()} for _ in range(repeats + 1)][1:]
    costs: dict[str, Any] = {"plain ms": 1000 * statistics.median(seconds["plain"] for seconds in rounds) / steps}
    for variant in VARIANTS:
        costs[variant] = statistics.quantiles([seconds[variant] / seconds["plain"] for seconds in rounds])
    return costs


def cost_table(costs: dict[str, dict[str, Any]]) -> str:
    """A line for each model: the median ratio, and its quartiles."""
    lines = [
        [name, found["plain ms"], *("{1:.2f} ({0:.2f} to {2:.2f})".format(*found[variant]) for variant in VARIANTS)]
        for name, found in costs.items()
    ]
    return table(["Model", "Plain step, ms", *VARIANTS], lines)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m scripts.speed", description=__doc__)
    parser.add_argument("--repeats", type=int, default=7)
    repeats = parser.parse_args().repeats
    prepare_process()
    store = Store(RESULTS / "speed.json")
    with timing_lock():
        costs = {name: store.get(name, partial(step_costs, name, repeats)) for name in MODELS}
    fill_section(DOCS / "benchmarks.md", "speed", cost_table(costs))


if __name__ == "__main__":
    main()
