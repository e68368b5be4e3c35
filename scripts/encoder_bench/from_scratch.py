"""The project's CNN from scratch on the photos, alone and with pretrained imputers. See docs/photos-and-text.md."""

import argparse
from functools import partial
from typing import Any

import lightning.pytorch as L
import torch
from torch.utils.data import TensorDataset

from automodel import AMDataModule, AMModule
from automodel.arrays import Array
from automodel.fitting.schedule import default_epochs
from automodel.integrations.lightning.plain_data import PlainDataModule
from automodel.integrations.lightning.plain_module import PlainModule
from automodel.models.networks import convolutional
from scripts.encoder_bench import data
from scripts.process import QUIET, prepare_process
from scripts.store import DOCS, RESULTS, Store
from scripts.tables import fill_section, table

WAYS = {"Plain training": "plain", "AM alone": None, "AM with pretrained imputers": "dinov2-small"}


def fit(encoder: str | None, seed: int) -> dict[str, Any]:
    train, test = data.draw("cifar10n", seed)[0], data.read("cifar10n", "test")
    centre, spread = train.inputs.mean(), train.inputs.std()

    def dataset(pixels: Array, labels: Array) -> TensorDataset:
        return TensorDataset(torch.tensor((pixels - centre) / spread).permute(0, 3, 1, 2).float(), torch.tensor(labels))

    rows, options = dataset(train.inputs, train.given), {"test": dataset(test.inputs, test.true), "seed": seed}
    model_fn = partial(convolutional, (3, 32, 32), 10)
    torch.manual_seed(seed)
    module = (PlainModule if encoder == "plain" else AMModule)(model_fn())
    served = (
        PlainDataModule(rows, **options)
        if encoder == "plain"
        else AMDataModule(rows, model_fn, encoder=encoder, **options)
    )
    trainer = L.Trainer(accelerator="cpu", max_epochs=default_epochs(len(rows), served.batch_size), **QUIET)
    trainer.fit(module, served)
    found = {"error": 100 * trainer.test(module, served, verbose=False)[0]["test_error"], "chosen": ""}
    if isinstance(served, AMDataModule):
        tried = {name: choice.chosen for name, choice in served.choices.items() if choice.held_out_loss}
        found["chosen"] = "; ".join(f"{name.replace('_', ' ')} {chosen}" for name, chosen in tried.items())
    return found


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m scripts.encoder_bench.from_scratch", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed, store = parser.parse_args().seed, Store(RESULTS / "from_scratch.json")
    prepare_process()
    found = {way: store.get(f"{way} {seed}", partial(fit, encoder, seed)) for way, encoder in WAYS.items()}
    lines = [[way, result["error"], result["chosen"]] for way, result in found.items()]
    fill_section(DOCS / "photos-and-text.md", "from scratch", table(["", "Test error, %", "Chosen"], lines))


if __name__ == "__main__":
    main()
