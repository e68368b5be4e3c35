"""Several labels, several numbers, rows in time, and the heads. Versions 1 and 2 had none of these."""

import json
import pickle
from functools import partial
from pathlib import Path

import pandas as pd
import torch
from torch import nn
from torch.utils.data import TensorDataset

from automodel import AMClassifier, AMDataModule, AMModule, AMRegressor, Predictor
from automodel.cli.main import train
from tests.commands import NO_TRIALS, call_command
from tests.runs.samples import soil
from tests.toys import trainer

TAGS, NUMBERS, COLUMNS = ["wet", "sour"], ["lead (g)", "zinc"], ["rain", "acid"]
COMMON = ["data.path=soil.csv", "imputation.folds=2", "trainer.accelerator=cpu", "trainer.enable_progress_bar=false"]
ENSEMBLE, HEADS = ["experiment=table", "model.width=4", "model.epochs=8"], ["experiment=text", "encoder=none"]
NETWORK = ["experiment=table", "model=mlp", "model.width=4", "recipe.epochs=40", "imputation.rounds=1", *NO_TRIALS]
# Each run's model, its targets, and its columns of times and of text.
RUNS = {
    "labels": (ENSEMBLE, TAGS, []),
    "numbers": (ENSEMBLE, NUMBERS, []),
    "time": ([*ENSEMBLE, "data.order=day"], ["zinc"], ["day"]),
    "network labels": (NETWORK, TAGS, []),
    "network numbers in time": ([*NETWORK, "data.order=day"], NUMBERS, ["day"]),
    "heads": ([*HEADS, "data.texts=[note]"], ["wet"], ["note"]),
    "heads numbers": ([*HEADS, "data.texts=[note]"], NUMBERS, ["note"]),
}
# Each estimator's class, columns and targets, and whether its rows are in time.
ESTIMATORS = {
    "labels": (AMClassifier, COLUMNS, TAGS, False),
    "numbers in time": (AMRegressor, COLUMNS, NUMBERS, True),
    "text": (AMClassifier, [*COLUMNS, "note"], "wet", False),
}
TASKS = {"multilabel": TAGS, "regression": NUMBERS}


def table():
    return pd.read_csv("soil.csv")


def arguments(name):
    model, targets, others = RUNS[name]
    ignored = [column for column in table() if column not in (*COLUMNS, *targets, *others)]
    data = [f"data.target=[{','.join(targets)}]", f"data.ignore=[{','.join(ignored)}]"]
    return [*model, *COMMON, *data, "imputation.cache_dir=cache", f"output_dir={name}"]


def answers(estimator, name):
    features = table()[ESTIMATORS[name][1]]
    calls = ("predict", "predict_proba", "predict_set", "predict_interval")
    found = {call: getattr(estimator, call)(features).tolist() for call in calls if hasattr(estimator, call)}
    return found | {"out of fold": estimator.imputation_.predictions.tolist()}


def cached_data(task):
    """The numbers are in time."""
    frame = table()
    rows = TensorDataset(*(torch.tensor(frame[names].to_numpy()).float() for names in (COLUMNS, TASKS[task])))
    order = frame["day"] if task == "regression" else None
    options = {"rounds": 1, "cache_dir": "cache", "imputer": {"epochs": 2}, "multiples": [0.1]}
    return AMDataModule(rows, partial(nn.Linear, 2, 2), task=task, order=order, **options)


def outputs(module):
    return module(torch.tensor(table()[COLUMNS].to_numpy()).float()).tolist()


def write_examples():
    expected = {}
    soil(80).drop(columns="never").assign(day=pd.date_range("2024-01-01", periods=80)).to_csv("soil.csv", index=False)
    for name in RUNS:
        call_command(train, *arguments(name))
        expected[name] = json.loads(Predictor(name).predict("soil.csv").to_json(orient="records", double_precision=15))
    for name, (kind, columns, targets, in_time) in ESTIMATORS.items():
        frame = table()
        estimator = kind(random_state=0).fit(frame[columns], frame[targets], order=frame["day"] if in_time else None)
        Path(f"{name}.pickle").write_bytes(pickle.dumps(estimator))
        expected[f"{name}.pickle"] = answers(estimator, name)
    for task in TASKS:
        expected[f"{task} cache"] = cached_data(task).imputation.predictions.tolist()
        fit, module = trainer(), AMModule(nn.Linear(2, 2), task, every=1)
        fit.fit(module, datamodule=cached_data(task))
        fit.save_checkpoint(f"{task}.ckpt")
        expected[f"{task}.ckpt"] = outputs(module)
    return expected
