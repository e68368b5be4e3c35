"""The table model's runs and pickles, and caches that hold trials. Version 1 had none of these."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import nn
from torch.utils.data import TensorDataset

import automodel
from automodel.cli.main import train
from tests.commands import call_command
from tests.data.samples import shop
from tests.toys import blobs, network

COMMON = ["experiment=table", "data.path=orders.csv", "trainer.enable_progress_bar=false", "imputation.cache_dir=cache"]
RUNS = {
    "price": [*COMMON, "data.target=price", "model.width=4", "recipe.epochs=8", "output_dir=price"],
    "grade": [*COMMON, "data.target=grade", "model.width=4", "recipe.epochs=8", "output_dir=grade"],
    # A setting that the ensemble could not follow, which gave a single network.
    "single": [*COMMON, "data.target=grade", "model.width=4", "recipe.momentum=0.9", "output_dir=single"],
}


def orders():
    """With free text, times of day, and codes that start with a zero."""
    frame, rng = shop(60), np.random.default_rng(1)
    words = ["parcel", "arrived", "late", "early", "broken", "whole", "thanks", "never", "again", "friendly"]
    return frame.assign(
        remark=[" ".join(rng.choice(words, 6)) for _ in range(len(frame))],
        packed=frame["day"] + pd.to_timedelta(rng.integers(0, 1440, len(frame)), "min"),
        zip=rng.choice(["01001", "04109", "20095"], len(frame)),
    )


def answers(estimator):
    features = orders().drop(columns=["price", "grade"])
    names = ("predict", "predict_proba", "predict_set", "predict_interval")
    found = {name: getattr(estimator, name)(features).tolist() for name in names if hasattr(estimator, name)}
    return found | {"out of fold": estimator.imputation_.predictions.tolist()}


def flat():
    return nn.Sequential(nn.Flatten(), nn.Linear(64, 2))


def cached_data(kind):
    """With the default trials."""
    if kind == "table":
        return automodel.AMDataModule(blobs(24), network, cache_dir="cache", imputer={"epochs": 2})
    images = torch.randn(32, 1, 8, 8, generator=torch.Generator().manual_seed(0))
    rows = TensorDataset(images, (images.mean(dim=(1, 2, 3)) > 0).long())
    return automodel.AMDataModule(rows, flat, batch_size=8, cache_dir="cache", imputer={"epochs": 2})


def write_examples():
    expected, frame = {}, orders()
    frame.to_csv("orders.csv", index=False)
    for name, arguments in RUNS.items():
        call_command(train, *arguments)
        found = automodel.Predictor(name).predict("orders.csv")
        expected[name] = json.loads(found.to_json(orient="records", double_precision=15))
    for target, kind in (("price", automodel.AMRegressor), ("grade", automodel.AMClassifier)):
        estimator = kind(random_state=0).fit(frame.drop(columns=["price", "grade"]), frame[target])
        Path(f"{target}.pickle").write_bytes(pickle.dumps(estimator))
        expected[f"{target}.pickle"] = answers(estimator)
    return expected | {kind: cached_data(kind).imputation.predictions.tolist() for kind in ("table", "images")}
