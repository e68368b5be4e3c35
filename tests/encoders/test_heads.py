import itertools

import numpy as np
import pytest
import torch
from scipy import sparse
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import LeaveOneGroupOut

from automodel.errors import InputError
from automodel.fitting.heads import fit, linear, ridge
from automodel.fitting.heads.fit import fit_heads
from automodel.fitting.heads.imputing import impute_with_encoder
from automodel.fitting.heads.problem import Problem
from automodel.fitting.heads.targets import Classes, Targets, log_loss
from automodel.imputation.folding import Folding
from automodel.imputation.splits import Plan
from automodel.models.heads import Features, Heads
from tests.encoders import tiny


def posed(groups, kind=Targets):
    rng = np.random.default_rng(0)
    points, terms = rng.normal(size=(40, 3)), sparse.random(40, 6, 0.3, "csr", np.float32, rng=rng)
    signal, weights = points[:, 0] + terms[:, 0].toarray()[:, 0] + rng.normal(3, 0.5, 40), rng.uniform(0.3, 2, 40)
    columns = signal[:, None] if kind is Targets else np.eye(3)[np.digitize(signal, [2.5, 3.5])]
    targets = kind(columns.astype(np.float32), weights / weights.mean())
    folding = Folding(np.ones(40, bool), groups, Plan(1, groups.max() + 1))
    return Problem(torch.tensor(points).float(), terms, targets, folding)


@pytest.mark.parametrize(
    ("head", "groups"),
    [
        *itertools.product(["linear", "curved"], [np.arange(40), np.minimum(np.arange(40) // 3, 8)]),
        ("sampled", np.arange(40) % 4),
    ],
)
def test_held_out_predictions_are_those_of_refitting_without_the_group(monkeypatch, head, groups):
    monkeypatch.setattr(ridge, "RIDGES", (0.5,))
    monkeypatch.setattr(linear, "RIDGES", ("0.5",))
    monkeypatch.setattr(linear, "USUAL_RIDGE", "0.5")
    problem, tolerance = posed(groups), 0.05 if head == "sampled" else 1e-3
    points, columns, weights = problem.points.double().numpy(), problem.targets.columns, problem.targets.weights
    sizes, axes = np.linalg.eigh(np.exp(-np.square(points[:, None] - points).sum(axis=2) / 2))
    dense = points if head == "linear" else axes * np.sqrt(sizes.clip(0))
    explicit = np.hstack([dense, problem.terms.toarray()])
    expected = np.empty(40)
    for train, test in LeaveOneGroupOut().split(explicit, groups=groups):
        expected[test] = Ridge(0.5).fit(explicit[train], columns[train, 0], weights[train]).predict(explicit[test])
    found = ridge.sampled_head(problem, 40) if head == "sampled" else ridge.exact_head(problem, head == "curved")
    np.testing.assert_allclose(found.scores[:, 0], expected, atol=tolerance)

    scaling = {"centre": torch.zeros(3), "scale": torch.ones(3), "limit": torch.full((3,), 99.0)}
    model = fit._combine(problem, {head: found}, scaling)[0]
    whole = Ridge(0.5).fit(explicit, columns[:, 0], weights).predict(explicit)
    np.testing.assert_allclose(model(model.inputs(Features(points, terms=problem.terms)))[:, 0], whole, atol=tolerance)


def test_the_logistic_head_is_scikit_learns():
    problem = posed(np.arange(40), Classes)
    slopes = linear._Fit(problem, np.arange(40), log_loss).solve(0.5)
    explicit, labels = np.hstack([problem.points, problem.terms.toarray()]), problem.targets.columns.argmax(axis=1)
    expected = LogisticRegression(C=2, tol=1e-8).fit(explicit, labels, problem.targets.weights).predict_proba(explicit)
    np.testing.assert_allclose(linear._scores(slopes, problem.points, problem.terms).softmax(1), expected, atol=0.02)


def three_sources(rows, seed):
    """A number that is the sum of a curve in the embedding, a column in large units, and a term."""
    rng = np.random.default_rng(seed)
    embedding, columns = rng.normal(size=(rows, 2)), rng.normal(size=(rows, 1))
    terms = sparse.csr_matrix(rng.random((rows, 5)) < 0.3, dtype=np.float32)
    number = 2 * np.abs(embedding[:, 0]) + columns[:, 0] + 2 * terms[:, 0].toarray()[:, 0]
    return Features(embedding, 1e4 * columns, terms), number


@pytest.mark.parametrize("most_exact", [3000, 100])
@pytest.mark.parametrize("task", ["classification", "regression"])
def test_heads_learn_from_every_kind_of_feature_and_say_how_well(monkeypatch, task, most_exact):
    monkeypatch.setattr(fit, "MOST_EXACT_ROWS", most_exact)
    monkeypatch.setattr(fit, "CENTRES", 80)
    (train, known), (test, unknown) = three_sources(400, 0), three_sources(400, 1)
    known, unknown = (np.digitize(each, [2.2]) if task == "classification" else 1e9 + each for each in (known, unknown))
    fitted = fit_heads(train, known, task, 2 if task == "classification" else 1)
    expected, found = (
        fitted.task.scores(*pair)[fitted.task.score_name]
        for pair in ((fitted.imputation.predictions, known), (fitted.predict(test), unknown))
    )
    assert found < (0.13 if task == "classification" else 0.4)
    assert expected == pytest.approx(found, rel=0.4, abs=0.04)

    stored = Heads()
    stored.load_state_dict(fitted.model.state_dict())
    inputs = stored.inputs(test)
    exported = torch.export.export(stored, (inputs[:5],), dynamic_shapes=({0: torch.export.Dim.AUTO},)).module()
    torch.testing.assert_close(exported(inputs), fitted.model(inputs))


def test_copies_of_a_row_do_not_vouch_for_its_label():
    rng = np.random.default_rng(0)
    embedding, labels = np.tile(rng.normal(size=(60, 30)), (2, 1)), np.tile(rng.integers(2, size=60), 2)
    predictions = fit_heads(Features(embedding), labels, "classification", 2).imputation.predictions
    assert np.mean(predictions.argmax(axis=1) == labels) < 0.75


def test_rows_without_weight_have_no_say_and_a_class_may_have_no_rows():
    features, number = three_sources(60, 0)
    labels, weights = np.digitize(number, [1.5]), np.arange(60) < 50
    weighed = fit_heads(features, labels, "classification", 3, weights=weights)
    alone = fit_heads(features[:50], labels[:50], "classification", 3)
    np.testing.assert_allclose(weighed.predict(features), alone.predict(features))
    assert weighed.imputation.predictions.shape == (60, 3)
    assert alone.predict(features)[:, 2].mean() < 0.05


@pytest.mark.parametrize("features", [Features(np.ones((6, 3))), Features(terms=sparse.csr_matrix((6, 0)))])
def test_features_that_say_nothing_give_the_mean(features):
    np.testing.assert_allclose(fit_heads(features, np.arange(6.0), "regression", 1).predict(features), 2.5, atol=1e-5)


@pytest.mark.parametrize("kind", ["folder", "function"])
def test_pretrained_imputers_find_wrong_labels_in_standardised_images(tmp_path, kind):
    tiny.image_model(tmp_path, "ResNet")
    images, true = tiny.coloured(150)
    given = np.where(np.arange(150) < 15, (true + 1) % 3, true)
    encoder = tmp_path if kind == "folder" else lambda batch: batch.mean(dim=(2, 3))
    with torch.no_grad(), torch.autocast("cpu"):
        imputation = impute_with_encoder(encoder, lambda: (9 * images - 4).split(64), given, "classification", 3)
    assert np.mean(imputation.label_issues()["index"][:15] < 15) > 0.7


def test_inputs_that_are_no_images_are_refused():
    with pytest.raises(InputError, match=r"each input has the shape \(784,\)"):
        impute_with_encoder("dinov2-small", lambda: [torch.zeros(9, 784)], np.zeros(9), "regression", 1)
