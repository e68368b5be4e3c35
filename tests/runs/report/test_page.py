import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from sklearn import metrics
from torch.utils.data import TensorDataset

from automodel import Predictor
from automodel.data.splits import DataSplits, Source
from automodel.fitting.tasks import make_task
from automodel.imputation.record import Imputation
from automodel.imputation.several import Bernoulli
from automodel.imputation.splits import Plan
from automodel.runs.report import importance
from automodel.runs.report.by_column import partial_dependence, weakest_groups
from automodel.runs.report.comparison import Comparison
from automodel.runs.report.findings import Findings
from automodel.runs.report.page import write_report
from automodel.runs.report.targets import PARTS
from automodel.runs.report.timeline import Timeline
from automodel.runs.report.wording import number, percent
from automodel.serving.predictor import Forecast
from tests.data.samples import shop
from tests.data.tables.helpers import CLEAN, load
from tests.runs.samples import words_in

NUMBER = make_task("regression")
HOSTILE = "=<script>document.title='run'</script>$\\x$"


def made_up(targets, classes=1, width=3, **more):
    rows = TensorDataset(torch.randn(len(targets), width), torch.tensor(targets))
    names = [f"class {one}" for one in range(classes)] if classes > 1 else []
    source = Source("made up", class_names=names, feature_names=[f"x{column}" for column in range(width)])
    return DataSplits(rows, rows, classes, source=source, **more)


def part_of(splits, predict, strengths=None, imputation=None, **found):
    """`predict` may be the predictions themselves."""
    (task := make_task(splits.task)).adapt(splits.train.tensors[1])
    forecast = Forecast(predict([splits.test.tensors[0]]) if callable(predict) else predict, None)
    known = splits, task, SimpleNamespace(values=predict), {"seconds": 1, **found}, forecast
    return PARTS[splits.task](Findings(*known, imputation=imputation, strengths=strengths or {}))


def words_of(splits, predict, strengths=None, **found):
    write_report(part_of(splits, predict, strengths, **found), None, Path("report.html"))
    return words_in("report.html")


def first_feature(batches):
    return torch.cat(list(batches))[:, 0].double().numpy()


@pytest.mark.parametrize("classes", [2, 5])
def test_the_figures_for_classes_are_scikit_learns(classes):
    rng = np.random.default_rng(0)
    labels, weights = rng.integers(classes, size=200), rng.uniform(size=200)
    chances = 0.8 * rng.dirichlet(np.ones(classes), 200) + 0.2 * np.eye(classes)[labels]
    part, answers = part_of(made_up(labels, classes, test_weights=weights), chances), chances.argmax(1)
    expected = [
        metrics.accuracy_score(labels, answers, sample_weight=weights),
        metrics.balanced_accuracy_score(labels, answers, sample_weight=weights),
        metrics.roc_auc_score(
            labels, chances if classes > 2 else chances[:, 1], sample_weight=weights, multi_class="ovr"
        ),
    ]
    np.testing.assert_allclose([score.value for score in part.measure(chances).values()], expected)
    np.testing.assert_array_equal(part.confusion, metrics.confusion_matrix(labels, answers))
    found = sorted(part.by_class(), key=lambda item: item["name"])
    expected = metrics.precision_recall_fscore_support(labels, answers)[:2]
    np.testing.assert_allclose([[item[name] for item in found] for name in ("precision", "recall")], expected)


def test_the_figures_for_numbers_are_scikit_learns():
    targets, values, weights = np.random.default_rng(0).uniform(size=(3, 50))
    table = Comparison.of(part_of(made_up(targets, weights=weights, test_weights=weights), values)).table
    mean = np.full(50, np.average(targets, weights=weights))
    figures = metrics.mean_absolute_error, metrics.root_mean_squared_error, metrics.r2_score
    expected = [[figure(targets, answer, sample_weight=weights) for answer in (values, mean)] for figure in figures]
    np.testing.assert_allclose([[model.value, guess.value] for model, _, guess in table.values()], expected, atol=1e-12)


@pytest.mark.parametrize("classes", [1, 2, 4])
def test_an_error_bar_is_twice_the_spread_of_the_figure_over_new_test_rows(classes):
    rng, found = np.random.default_rng(0), []
    for _ in range(300):
        targets = rng.integers(classes, size=200) if classes > 1 else rng.normal(size=200)
        values = rng.normal(size=(200, classes)) + np.eye(classes)[targets] if classes > 1 else rng.normal(targets, 0.5)
        part = part_of(made_up(targets, classes, test_weights=rng.uniform(size=200)), values)
        found.append([(estimate.value, estimate.margin) for estimate in part.measure(values).values()])
    figures, margins = np.transpose(found)
    np.testing.assert_allclose(margins.mean(axis=1), 2 * figures.std(axis=1), rtol=0.13)


@pytest.mark.parametrize("classes", [1, 2])
@pytest.mark.parametrize(("truth", "model", "lead"), [(np.square, np.square, 1), (np.positive, np.square, -1)])
def test_a_linear_model_is_a_fair_rival(classes, truth, model, lead):
    splits = made_up(np.zeros(500, float if classes == 1 else int), classes)
    inputs = splits.test.tensors[0][:, 0].double().numpy()
    splits.test.tensors[1][:] = torch.tensor(truth(inputs) if classes == 1 else truth(inputs) > 0.5)
    values = model(inputs) if classes == 1 else np.eye(2)[(model(inputs) > 0.5).astype(int)]
    comparison = Comparison.of(part_of(splits, values))
    assert comparison.lead == lead
    assert (list(comparison.table.values())[-1][1].value > 0.99) == (truth is np.positive)


def test_the_figures_for_several_targets_are_scikit_learns():
    rng = np.random.default_rng(0)
    (targets, values), weights = rng.uniform(size=(2, 200, 3)), rng.uniform(size=200)
    labels, scales = (targets < values).astype(np.float32), np.array([1e-3, 1, 1e6])
    found = part_of(made_up(labels, 3, task="multilabel", test_weights=weights), values).measure(values)
    expected = [
        1 - metrics.hamming_loss(labels, values > 0.5, sample_weight=weights),
        metrics.accuracy_score(labels, values > 0.5, sample_weight=weights),
        metrics.roc_auc_score(labels, values, sample_weight=weights),
    ]
    np.testing.assert_allclose([score.value for score in found.values()], expected)
    part = part_of(made_up(targets * scales, 3, task="multioutput", test_weights=weights), values * scales)
    expected = [
        metrics.mean_squared_error(targets / targets.std(0), values / targets.std(0), sample_weight=weights) ** 0.5,
        metrics.r2_score(targets, values, sample_weight=weights),
    ]
    np.testing.assert_allclose([score.value for score in part.measure(part.values).values()], expected)


def test_a_number_that_never_varies_has_a_line_and_a_picture():
    splits = made_up(np.column_stack([np.arange(30.0), np.full(30, 7.0)]), 2, task="multioutput")
    words = words_of(splits, lambda rows: np.outer(first_feature(rows), [1, 0]) + 7)
    assert "class 1 0 0 0 – " in words
    assert "class 1: predicted against actual" in words


def test_labels_that_were_left_out_are_counted_for_each_label(undrawn):
    rng = np.random.default_rng(0)
    truth = rng.random((1000, 2)) < 0.4
    given = (truth & (rng.random((1000, 2)) > [0, 0.3])).astype(int)
    chances = np.where(truth, [0.999, 0.7], 0.001) * rng.uniform(0.99, 1, (1000, 2))
    imputation = Imputation.from_rounds([Bernoulli(chances)], given, Plan())
    splits = made_up(given.astype(np.float32), 2, task="multilabel")
    part = part_of(splits, lambda rows: np.resize(chances, (len(first_feature(rows)), 2)), imputation=imputation)
    write_report(part, part.label_issues(imputation), Path("report.html"))
    words = words_in("report.html")
    assert 25 < float(re.search(r"Missing Added class 0 .* class 1 ([\d.]+)% ", words)[1]) < 35
    assert "not class 1 class 1 probably wrong" in words


def test_a_linear_rival_in_time_learns_from_the_latest_rows(monkeypatch):
    monkeypatch.setattr("automodel.runs.report.comparison.MOST_NUMBERS", 0)
    times = np.random.default_rng(0).permutation(2000)
    splits = made_up(np.zeros(2000), order=times)
    inputs, targets = splits.train.tensors
    targets[:] = inputs[:, 0] * torch.tensor(np.where(times < 1500, -1, 1))
    part = part_of(replace(splits, test=TensorDataset(inputs, inputs[:, 0].double())), np.zeros(2000))
    assert list(Comparison.of(part).table.values())[-1][1].value > 0.99


def test_the_last_value_is_that_of_the_time_before_and_never_a_rows_own():
    splits = made_up(np.array([1, 0, 1, 1]), 2, order=np.array([2, 1, 1, 0]), test_order=np.array([5, 3, 3, 4]))
    timeline = Timeline.of(part_of(splits, np.eye(2)[[1, 1, 1, 1]]))
    np.testing.assert_array_equal(timeline.last_values[:, 1], [1, 1, 1, 0.5])
    assert timeline.means()[["rows", "model", "repeated"]].to_numpy().tolist() == [[4, 0.25, 0.5]]


def test_the_thresholds_are_scikit_learns():
    rng = np.random.default_rng(0)
    chances = rng.uniform(0, 0.6, 1000)
    labels = (rng.uniform(size=1000) > chances).astype(int)
    table = part_of(made_up(labels, 2), np.column_stack([chances, 1 - chances])).thresholds()
    assert [line["rows"] for line in table] == [10, 50, 100, 200]
    for line in table:
        expected = metrics.precision_recall_fscore_support(labels == 0, chances >= line["threshold"], average="binary")
        assert (line["precision"], line["recall"]) == pytest.approx(expected[:2])


def test_partial_dependence_is_in_the_columns_own_units():
    splits = load()
    size = next(column for column in splits.source.inputs["columns"] if column["name"] == "Größe")
    places = [splits.source.feature_names.index(name) for name in ("Größe", "town = bern")]

    def predict(batches):
        standardised, is_bern = torch.cat(list(batches)).double().numpy()[:, places].T
        return 3 * (standardised * size["scale"] + size["centre"]) + 100 * is_bern

    by_size, by_town, by_day = partial_dependence(predict, splits, ["Größe", "town", "day"], np.ones(len(splits.test)))
    np.testing.assert_allclose(np.diff(by_size.means), 3 * np.diff(np.array(by_size.values, float)), rtol=1e-4)
    rises = (by_town.means - by_town.means.min()).round()
    assert dict(zip(by_town.values, rises, strict=True)) == {town: 100 * (town == "Bern") for town in by_town.values}
    assert pd.to_datetime(by_day.values).is_monotonic_increasing


def test_a_weak_group_is_named_and_chance_is_not():
    splits, rng = made_up(np.zeros(400), width=20), np.random.default_rng(0)
    assert sum(bool(weakest_groups(splits, [], np.abs(rng.normal(size=400)))) for _ in range(20)) <= 2
    column = splits.test.tensors[0][:, 7].numpy()
    errors, high = np.abs(rng.normal(size=400)), column > np.quantile(column, 0.75)
    errors[high] *= 3
    (group,) = weakest_groups(splits, [], errors)
    ends = f"{number(column[high].min(), 4)} to {number(column.max(), 4)}"
    assert group == ("x7", ends, 100, pytest.approx(errors[high].mean()))


def test_importance_has_its_closed_form():
    splits = made_up(np.zeros(1000))
    splits.test.tensors[1][:] = splits.test.tensors[0][:, 0]
    rises = dict(importance.permutation_importance(first_feature, splits, NUMBER).rises)
    # The mean distance between two standard normal draws.
    assert rises == pytest.approx({"x0": 2 / np.sqrt(np.pi), "x1": 0, "x2": 0}, rel=0.07)


def test_importance_is_by_the_users_columns():
    splits = load()
    bern = splits.source.feature_names.index("town = bern")
    found = importance.permutation_importance(
        lambda rows: 1500 + 900 * first_feature(x[:, bern:] for x in rows), splits, NUMBER
    )
    assert {name: bool(rise) for name, rise in found.rises} == {
        "town": True,
        "Größe": False,
        "day": False,
        "grade": False,
    }


@pytest.mark.parametrize(("rows", "width"), [(50_000, 4), (300, 150), (300, 3000)])
def test_the_cost_of_importance_is_bounded(rows, width):
    asked = []

    def predict(batches):
        asked.extend(map(len, batches))
        return np.zeros(sum(asked))

    found = importance.permutation_importance(predict, made_up(np.zeros(rows), width=width), NUMBER)
    assert sum(asked) <= importance.MOST_ROWS + importance.ROWS_EACH
    assert len(found.rises) == (width if width < 200 else importance.BLOCKS)


def test_numbers_have_no_exponents():
    assert list(map(number, (18_612.3, -0.000412345, 2.0, 0.0, 999.9))) == ["18,600", "−0.000412", "2", "0", "1,000"]
    assert list(map(percent, (0.9, 0.99999, 1.0, 1e-5))) == ["90%", "over 99.9%", "100%", "under 0.1%"]


def test_the_page_answers_the_owners_questions_in_order():
    choices = {"inputs": {"chosen": "generated", "held_out_loss": {"observed": 0.31, "generated": 0.27}}}
    choices["my_own"] = {"chosen": "not tried: it is Tuesday", "held_out_loss": {}}
    splits = load(CLEAN + "Source: our books,,,,,\n")
    found = {"choices": choices, "model_weights": {"trees": 0.25, "networks": 0.75}}
    words = words_of(splits, lambda rows: 2e4 * first_feature(rows), {"1.weight": torch.tensor(0.0)}, **found)
    order = [
        *("no better than that", "How good is it?", "R²", "Is anything wrong with my data?", "Source: our books"),
        *(
            "Where does it go wrong?",
            "Which columns matter?",
            "Which way, and how much?",
            "Which rows should I look at?",
        ),
        *("What did the method decide?", "My own: not tried: it is Tuesday", "Inputs: generated"),
        *("observed 0.31 generated 0.27", "networks 75% trees 25%"),
    ]
    assert sorted(order, key=words.index) == order
    assert re.search(r"average error of \d\d,\d00 ", words)


def test_fifty_classes_get_their_commonest_mistakes_by_name():
    words = words_of(made_up(np.r_[0:50, 7, 7], 50), lambda rows: np.eye(50)[np.full(len(first_feature(rows)), 3)])
    assert "Actual Predicted Rows class 7 class 3 3 " in words


@pytest.fixture
def report(finished):
    shop().replace({"Large": HOSTILE}).rename(columns={"town": HOSTILE}).to_csv("shop.csv", index=False)
    finished("experiment=table", "data.path=shop.csv", "data.target=grade", "model=mlp", "imputation.folds=2")
    return Path("run/report.html").resolve()


def test_the_report_is_one_file_in_which_users_text_stays_text(report):
    page = report.read_text(encoding="utf-8")
    assert "&lt;script&gt;" in page
    assert "<script" not in page
    assert page.count("<img") == page.count('<img src="data:image/png') == 3
    assert f"'{HOSTILE}" in set(pd.read_csv("run/label_issues.csv")["given"])
    tested = pd.read_csv("run/test_predictions.csv")
    again = Predictor("run").predict("shop.csv").set_index("row").loc[tested["row"]]
    np.testing.assert_allclose(tested["confidence"], again["confidence"], rtol=1e-5)
    error = json.loads(Path("run/metrics.json").read_text())["test_error"]
    assert (tested["actual"] != tested["prediction"]).mean() == pytest.approx(error)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium on the PATH")
def test_the_report_renders_in_a_browser_at_phone_width(report, tmp_path):
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    browser = ["chromium", *(f"--{flag}" for flag in flags.split()), "--disable-sync", f"--user-data-dir={tmp_path}/p"]
    browser += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    # Chromium's window has a least width, and a frame has none.
    Path("phone.html").write_text(
        f'<body style="margin:0"><iframe src="{report.as_uri()}" style="border:0" width=375 height=9000>'
    )
    shot = [
        "--window-size=600,9000",
        f"--screenshot={tmp_path}/shot.png",
        (tmp_path / "phone.html").as_uri(),
    ]
    subprocess.run([*browser, *shot], check=True, capture_output=True, timeout=120)
    inked = np.asarray(Image.open("shot.png").convert("L")) < 230
    assert inked[1500:2500, :375].any()
    assert not inked[8950:].any(), "a scroll bar: the page is wider than the phone"
