"""Pickled estimators, and runs that were cut short."""

import contextlib
import pickle
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import automodel
from automodel.cli.main import train
from tests.commands import call_command
from tests.data.samples import shop

COMMON = ["recipe.epochs=4", "model.width=3", "trainer.accelerator=cpu", "trainer.enable_progress_bar=false"]
TABLE = ["experiment=table", "data.path=shop.csv", "data.target=price", *COMMON]
PAPER = [
    "recipe=paper",
    "recipe.batch_size=16",
    "recipe.warmup.epochs=1",
    "imputation.imputer.epochs=1",
    "imputation.rounds=1",
]
RUNS = {
    "table": [*TABLE, "output_dir=table"],
    "paper": [*TABLE, *PAPER, "output_dir=paper"],
    "unnamed": [*COMMON, "data.train_size=200"],
}
X = np.random.default_rng(0).normal(size=(30, 3))
Y = X[:, 0] + 0.3 * np.random.default_rng(1).normal(size=30)


def fitted():
    return {
        "linear": automodel.AMLinearRegression(random_state=0).fit(X, Y),
        "paper": automodel.AMLinearRegression(recipe="paper", random_state=0).fit(X, Y),
        "means": automodel.AMNormalMeans(random_state=0).fit(3 * Y),
        "classifier": automodel.AMDecisionTreeClassifier(6, random_state=0).fit(X, (Y > 0).astype(int)),
        "regressor": automodel.AMDecisionTreeRegressor(6, random_state=0).fit(X, Y),
    }


def answers(estimator):
    calls = dict.fromkeys(("predict", "predict_proba", "predict_interval"), X)
    calls |= dict.fromkeys(("posterior_mean", "posterior_std", "posterior_interval"), Y)
    found = {name: getattr(estimator, name)(data).tolist() for name, data in calls.items() if hasattr(estimator, name)}
    imputation = estimator.imputation_
    doubts = imputation.label_issues().sort_values("index")["score"].tolist()
    return found | {"out of fold": imputation.predictions.tolist(), "ks": imputation.ks_statistic, "doubts": doubts}


def final_weights(name):
    (path,) = Path().glob("runs/*/weights.pt" if name == "unnamed" else f"{name}/weights.pt")
    return {key: value.tolist() for key, value in torch.load(path, weights_only=True).items()}


def write_examples():
    expected, save = {}, ModelCheckpoint.on_train_epoch_end
    for name, estimator in fitted().items():
        Path(f"{name}.pickle").write_bytes(pickle.dumps(estimator))
        expected[f"{name}.pickle"] = answers(estimator)
        Path(f"used-{name}.pickle").write_bytes(pickle.dumps(estimator))  # With all that it works out on demand.

    def save_and_stop(self, trainer, module):
        save(self, trainer, module)
        if trainer.current_epoch == 1:
            raise KeyboardInterrupt

    for name, arguments in RUNS.items():
        shop().to_csv("shop.csv", index=False)
        with mock.patch.object(ModelCheckpoint, "on_train_epoch_end", save_and_stop), contextlib.suppress(SystemExit):
            call_command(train, *arguments, "imputation.cache_dir=cache")
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            shop().to_csv("shop.csv", index=False)
            call_command(train, *arguments, "imputation.cache_dir=cache")
            expected[name] = final_weights(name)
    return expected
