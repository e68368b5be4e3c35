"""What a step costs over a plain step. See docs/benchmarks.md."""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import lightning.pytorch as L
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import TensorDataset

from automodel import AMCallback, Regularizer
from automodel.models.networks import convolutional, fully_connected
from automodel.networks.plain_data import PlainDataModule
from automodel.networks.plain_module import PlainModule
from scripts.process import QUIET, prepare_process
from scripts.store import DOCS, RESULTS, Store, timing_lock
from scripts.tables import fill_section, table

SHAPE, BATCH, MNIST_EPOCH, MNIST_RUN = (1, 28, 28), 64, 937, 18_740
# With the steps that make a turn of about half a second.
MODELS: dict[str, tuple[Callable[[], nn.Module], int]] = {
    "FC-400": (partial(fully_connected, SHAPE, 10, 400), 160),
    "FC-800": (partial(fully_connected, SHAPE, 10, 800), 64),
    "FC-1600": (partial(fully_connected, SHAPE, 10, 1600), 24),
    "CNN": (partial(convolutional, SHAPE, 10), 32),
}
VARIANTS: dict[str, dict[str, Any] | None] = {"plain": None, "defaults": {}, "every step": {"every": 1}}

Turn = Callable[[], float]


def _rows(count: int) -> TensorDataset:
    return TensorDataset(torch.randn(count, *SHAPE), torch.randint(10, (count,)))


def loop_turn(model: nn.Module, options: dict[str, Any] | None, steps: int) -> Turn:
    rows, optimizer = _rows(BATCH * steps), torch.optim.SGD(model.parameters(), 1e-3, 0.95)
    matrices = [item for item in model.parameters() if item.ndim > 1]
    am = None if options is None else Regularizer(matrices, total_steps=MNIST_RUN, epoch_steps=MNIST_EPOCH, **options)

    def loss() -> Tensor:
        inputs, labels = rows[torch.randint(len(rows), (BATCH,))]
        return functional.cross_entropy(model(inputs), labels)

    def turn() -> float:
        start = time.perf_counter()
        for _ in range(steps):
            optimizer.zero_grad()
            loss().backward()
            if am is not None:
                am.step(loss)
            optimizer.step()
        return (time.perf_counter() - start) / steps

    return turn


class _TimeFirstEpoch(L.Callback):
    """Stops a run that was planned to be as long as one on MNIST."""

    def on_train_epoch_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self.start = time.perf_counter()

    def on_train_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self.seconds, trainer.should_stop = time.perf_counter() - self.start, True


def trainer_turn(model: nn.Module, options: dict[str, Any] | None, steps: int) -> Turn:
    data, module = PlainDataModule(_rows(BATCH * steps)), PlainModule(model, lr=1e-3)
    callbacks: list[L.Callback] = [] if options is None else [AMCallback(**options)]

    def turn() -> float:
        timer = _TimeFirstEpoch()
        L.Trainer(accelerator="cpu", max_steps=MNIST_RUN, callbacks=[*callbacks, timer], **QUIET).fit(module, data)
        return timer.seconds / steps

    return turn


def step_costs(make_turn: Callable[..., Turn], name: str, repeats: int) -> dict[str, Any]:
    """The variants take turns, so that a change in the machine's speed reaches them all."""
    make_model, steps = MODELS[name]
    turns = {variant: make_turn(make_model(), options, steps) for variant, options in VARIANTS.items()}
    # The first round compiles.
    rounds = [{variant: turn() for variant, turn in turns.items()} for _ in range(repeats + 1)][1:]
    costs: dict[str, Any] = {"plain ms": 1000 * statistics.median(seconds["plain"] for seconds in rounds)}
    for variant in ("defaults", "every step"):
        costs[variant] = statistics.quantiles([seconds[variant] / seconds["plain"] for seconds in rounds])
    return costs


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m scripts.speed", description=__doc__)
    parser.add_argument("--repeats", type=int, default=7)
    repeats = parser.parse_args().repeats
    prepare_process()
    store = Store(RESULTS / "speed.json")
    lines = []
    for name, (place, make_turn) in product(MODELS, {"plain loop": loop_turn, "Trainer": trainer_turn}.items()):
        with timing_lock():
            costs = store.get(f"{name}, {place}", partial(step_costs, make_turn, name, repeats))
        ratios = ["{1:.2f} ({0:.2f} to {2:.2f})".format(*costs[variant]) for variant in ("defaults", "every step")]
        lines.append([name, place, costs["plain ms"], *ratios])
    header = ["Model", "In a", "Plain step, ms", "Defaults", "λ on every step"]
    fill_section(DOCS / "benchmarks.md", "speed", table(header, lines))


if __name__ == "__main__":
    main()
