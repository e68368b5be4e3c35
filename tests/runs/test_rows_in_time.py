"""`data.order`, in every kind of run."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from automodel.runs.report.wording import number
from automodel.serving.stored import StoredModel
from tests.commands import NO_TRIALS
from tests.estimators.tabular.conftest import quick  # noqa: F401
from tests.runs.samples import sales, words_in

DAY = "Tag (ä)"
DATA = ["data.path=sales.csv", f"data.order={DAY}", "output_dir=run", "trainer.accelerator=cpu"]
NETWORK = ["experiment=table", "recipe.epochs=8", "recipe.batch_size=32", "imputation.rounds=1", *NO_TRIALS]
ENSEMBLE = ["experiment=table", "model.width=8", "model.epochs=2"]
pytestmark = pytest.mark.usefixtures("quick")


def write(targets):
    """The file starts with the earliest day, and is shuffled after that. Returns its rows by their numbers."""
    frame = sales().sort_values(DAY, key=lambda days: days > days.min(), kind="stable", ignore_index=True)
    frame[[DAY, "price", *targets]].assign(note="as usual").to_csv("sales.csv", index=False)
    return frame.set_axis(frame.index + 2)


@pytest.mark.parametrize(
    ("targets", "arguments"),
    [
        (["sold"], ENSEMBLE),
        (["sold", "left"], [*NETWORK, "model=mlp", "model.width=8"]),
        (["sold"], [*NETWORK, "model=linear", "data.val_size=20"]),
        (["busy"], [*NETWORK, "model=linear"]),
        (["sold"], ["experiment=text", "encoder=none", "data.texts=[note]"]),
    ],
)
def test_the_latest_rows_are_tested_and_the_earliest_not_judged(command, request, targets, arguments):
    if arguments is not ENSEMBLE:
        request.getfixturevalue("undrawn")
    frame = write(targets)
    command(*arguments, *DATA, "imputation.folds=2", f"data.target=[{','.join(targets)}]")
    tested, issues = (pd.read_csv(f"run/{name}.csv") for name in ("test_predictions", "label_issues"))
    early, judged = (issues["row"][(issues["verdict"] == "too early to judge") == flag] for flag in (True, False))
    assert frame[DAY][early].max() < frame[DAY][judged].min()
    assert frame[DAY][judged].max() < frame[DAY][tested["row"]].min()
    assert not issues.isna().any(axis=None)
    if "model=mlp" in arguments:
        assert len(StoredModel.load(Path("run")).imputers) == 1, "only the latest fold's speaks of new rows"
    words = words_in("run/report.html")
    assert f"The earliest {early.nunique()} rows have none before them" in words
    assert f"Out of fold {judged.nunique()} " in words
    assert "nan" not in words.lower().split()
    assert "NaN" not in Path("run/metrics.json").read_text() + Path("run/predictor.json").read_text()


def test_the_report_has_the_error_of_repeating_the_last_value(command, undrawn):
    frame = write(["sold"])
    command(*NETWORK[:3], *DATA, "model=linear", "method=early_stopping", "data.target=sold")
    tested = pd.read_csv("run/test_predictions.csv")
    day_before = frame.groupby(DAY)["sold"].mean().shift()[frame[DAY][tested["row"]]].to_numpy()
    errors = [np.abs(values - tested["actual"]).mean() for values in (tested["prediction"], day_before)]
    words = words_in("run/report.html")
    assert f"Repeating the last value Test {len(tested)} {number(errors[0], 4)} {number(errors[1], 4)} " in words
    assert f" {number(errors[1])} ±" in words


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("imputation.bootstrap=true", "data.order cannot go with imputation.bootstrap"),
        ("model=tree", "model=tree does not take data.order. Use model=ensemble"),
        ("model=mlp imputation.folds=100", "too few distinct times"),
        ("data.train_size=4", "too few distinct times"),
    ],
)
def test_what_cannot_follow_time_is_refused_before_anything_is_written(command, capsys, arguments, message):
    write(["sold"])
    with pytest.raises(SystemExit):
        command("experiment=table", *DATA, "data.target=sold", *arguments.split())
    assert message in capsys.readouterr().err
    assert not Path("run").exists()
