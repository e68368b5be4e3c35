"""Tiny examples of run folders, caches and checkpoints."""

import json
from pathlib import Path

import torch

from automodel import AMCallback, AMDataModule, AMModule, Predictor, Regularizer
from automodel.cli.main import train
from tests.commands import call_command
from tests.data.samples import shop, swatches
from tests.toys import Host, blobs, line, loader, network, regressor, trainer

SHORT = ["recipe.epochs=2", "imputation.rounds=1", "imputation.folds=2", "imputation.ratios=[1.0]"]
COMMON = [*SHORT, "imputation.cache_dir=cache", "trainer.accelerator=cpu", "trainer.enable_progress_bar=false"]
TABLE = ["experiment=table", "data.path=shop.csv"]
# The arguments of each run, and its input for prediction.
RUNS = {
    "numbers": ([*TABLE, "data.target=price", "model.width=3"], "shop.csv"),
    "linear": ([*TABLE, "data.target=price", "model=linear"], "shop.csv"),
    "tree": ([*TABLE, "data.target=grade", "model=tree"], "shop.csv"),
    "images": (
        ["experiment=images", "data.path=photos", "data.size=16", "model.channels=1", "model.width=2"],
        "photos",
    ),
    "digits": (["model.width=2", "data.train_size=70", "method=early_stopping"], "photos"),
}
REGULARIZERS = {"adam": {}, "mean": {"rule": "mean", "penalty": "l2", "per": "tensor"}}


def arguments(name):
    return [*RUNS[name][0], *COMMON, f"output_dir={name}"]


def cached_data(task):
    rows, model_fn = (blobs(24), network) if task == "classification" else (line(24), regressor)
    return AMDataModule(rows, model_fn, task=task, rounds=1, ratios=[1.0], cache_dir="cache", imputer={"epochs": 2})


def write_examples():
    """In the working folder. Returns what each file held when it was written."""
    expected = {}
    shop().to_csv("shop.csv", index=False)
    swatches(Path("photos"), each=6, side=4)
    for name, (_, source) in RUNS.items():
        call_command(train, *arguments(name))
        expected[name] = json.loads(Predictor(name).predict(source).to_json(orient="records", double_precision=15))
    for task in ("classification", "regression"):
        expected[task] = cached_data(task).imputation.predictions.tolist()

    fit = trainer(callback := AMCallback(every=2))
    fit.fit(Host(), loader(shuffle=True))
    fit.save_checkpoint("callback.ckpt")
    expected["callback"] = {name: value.tolist() for name, value in callback.strengths().items()}

    fit, module = trainer(), AMModule(regressor(), "regression", every=1)
    fit.fit(module, datamodule=cached_data("regression"))
    fit.save_checkpoint("module.ckpt")
    expected["module"] = module(line(24).tensors[0]).tolist()
    expected["module strengths"] = {name: value.tolist() for name, value in module.strengths().items()}

    for name, options in REGULARIZERS.items():
        weight = torch.tensor([[1.0, -2.0]], requires_grad=True)
        am = Regularizer([weight], every=1, **options)
        for step in range(6):
            if step == 3:
                torch.save(am.state_dict(), f"{name}.pt")
            take_step(am, weight)
        expected[name] = am.strengths()[0].tolist()
    return expected


def take_step(am, weight):
    weight.grad = torch.zeros_like(weight)
    am.step(lambda: weight.square().sum())
