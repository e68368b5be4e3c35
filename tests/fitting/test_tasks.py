import numpy as np
import pytest
import torch
from sklearn import metrics

from automodel.fitting.tasks import make_task

RNG = np.random.default_rng(0)
WEIGHTS = RNG.random(50)


def test_the_scores_of_classes_are_scikit_learns():
    probabilities, labels = RNG.dirichlet(np.ones(3), 50), RNG.integers(3, size=50)
    assert make_task("classification").scores(probabilities, labels, WEIGHTS) == pytest.approx(
        {
            "loss": metrics.log_loss(labels, probabilities, sample_weight=WEIGHTS),
            "error": metrics.zero_one_loss(labels, probabilities.argmax(axis=1), sample_weight=WEIGHTS),
        }
    )


def test_the_scores_of_numbers_are_the_rmse_and_the_loss_that_a_network_minimises():
    task, outputs, targets = make_task("regression"), torch.tensor(RNG.normal(size=(50, 1))), RNG.normal(70, 9, 50)
    task.adapt(torch.tensor(targets))
    predictions = task.predict(outputs).numpy()
    assert task.scores(predictions, targets)["loss"] == pytest.approx(float(task.loss(outputs, torch.tensor(targets))))
    rmse = metrics.root_mean_squared_error(targets, predictions, sample_weight=WEIGHTS)
    assert task.scores(predictions, targets, WEIGHTS)["rmse"] == pytest.approx(rmse)


def test_a_served_number_keeps_small_differences_around_a_large_centre():
    task = make_task("regression")
    task.set_units(1e9, 1.0)
    assert task.served(torch.tensor([[0.25], [0.5]])).tolist() == [1e9 + 0.25, 1e9 + 0.5]


def test_a_set_comes_from_the_imputers_and_holds_the_final_models_class():
    task, final, imputed = make_task("classification"), np.array([[0.1, 0.2, 0.7]]), np.array([[0.6, 0.3, 0.1]])
    region = task.region(lambda probabilities: probabilities > 0.5, final, lambda: imputed)
    assert task.columns(final, region, ["a", "b", "c"])["prediction_set"] == ["c|a"]


def test_the_scores_of_labels_are_scikit_learns_averaged_over_the_labels():
    task, logits, labels = (
        make_task("multilabel"),
        torch.tensor(RNG.normal(size=(50, 4))),
        RNG.integers(2, size=(50, 4)),
    )
    chances = task.predict(logits).numpy()
    expected = {
        "loss": metrics.log_loss(labels.ravel(), chances.ravel()),
        "error": metrics.hamming_loss(labels, chances > 0.5),
    }
    assert task.scores(chances, labels) == pytest.approx(expected)
    assert float(task.loss(logits, torch.tensor(labels))) == pytest.approx(expected["loss"])
    assert float(task.errors(logits, torch.tensor(labels)).mean()) == pytest.approx(expected["error"])


def test_several_numbers_are_scored_and_served_as_each_would_be_alone():
    outputs, targets = torch.tensor(RNG.normal(size=(50, 2))), torch.tensor(RNG.random((50, 2)) * [1, 1e6] - [0, 1e5])
    several, singles = make_task("multioutput"), [make_task("regression"), make_task("regression")]
    for task, given in zip([several, *singles], [targets, *targets.T], strict=True):
        task.adapt(given)
    served = torch.stack([task.served(column) for task, column in zip(singles, outputs.T, strict=True)], dim=1)
    torch.testing.assert_close(several.served(outputs), served)
    loss = sum(task.loss(*columns) for task, *columns in zip(singles, outputs.T, targets.T, strict=True)) / 2
    torch.testing.assert_close(several.loss(outputs, targets), loss)
    assert several.scores(several.predict(outputs).numpy(), targets.numpy())["relative_rmse"] ** 2 == pytest.approx(
        2 * loss
    )
