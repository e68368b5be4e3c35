"""Overlap is not noise, and noise is still found."""

import numpy as np
import pytest
from scipy.special import expit, softmax
from sklearn.metrics import average_precision_score

from automodel.imputation.engine import impute
from automodel.imputation.posterior import fit_label_posterior
from automodel.imputation.predictive import Categorical
from automodel.imputation.record import Imputation
from automodel.imputation.splits import Plan


def two_classes(chance):
    return np.column_stack([1 - chance, chance])


def judged(probabilities, labels):
    return impute(lambda split: Categorical(probabilities[split.held_out]), labels, Plan())


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("shift", [-1.5, 0, 1], ids=["too low", "calibrated", "too high"])
@pytest.mark.parametrize("ceiling", [1, 0.6])
def test_true_labels_of_a_rare_overlapping_class_stay_as_they_are(seed, shift, ceiling):
    rng = np.random.default_rng(seed)
    logit = -2.5 + 1.5 * rng.normal(size=3000)
    labels = (rng.random(3000) < ceiling * expit(logit)).astype(int)
    imputation = judged(two_classes(expit(logit + shift)), labels)
    np.testing.assert_array_equal(imputation.label_posterior.probabilities, np.eye(2)[labels])
    assert imputation.noise_rate == 0
    verdicts = imputation.label_issues().sort_values("index")["verdict"]
    assert set(verdicts[(logit + shift > 0) != labels]) == {"hard to predict"}


def test_a_rare_overlapping_class_is_spared_while_others_are_corrected():
    rng = np.random.default_rng(0)
    group = rng.integers(3, size=4000)
    rare = np.where(group == 0, expit(-2 + rng.normal(size=4000)), 0)
    probabilities = np.column_stack([np.eye(3)[group] * (1 - rare[:, None]), rare]) * 0.996 + 0.001
    truth = np.where(rng.random(4000) < rare, 3, group)
    labels = np.where((rng.random(4000) < 0.1) & (group > 0), 3 - group, truth)
    doubt = fit_label_posterior(probabilities, labels).doubt
    assert (doubt[labels == 3] > 0.5).mean() <= 0.03
    assert (doubt[labels != truth] > 0.5).mean() > 0.95


@pytest.mark.parametrize("seed", range(3))
def test_flipped_labels_are_found_in_a_few_hundred_rows_of_two_classes(seed):
    rng = np.random.default_rng(seed)
    truth = rng.integers(2, size=400)
    labels = truth ^ (rng.random(400) < 0.2)
    found = fit_label_posterior(two_classes(expit(1.4 * (2 * truth - 1) + 0.9 * rng.normal(size=400))), labels)
    assert (found.doubt[labels != truth] > 0.5).mean() > 0.7
    assert found.doubt.mean() == pytest.approx(0.2, abs=0.07)


@pytest.mark.parametrize("seed", range(3))
def test_a_handful_of_errors_rank_as_well_as_by_the_probability_of_the_label(seed):
    rng = np.random.default_rng(seed)
    probabilities = softmax(6 * rng.normal(size=(3000, 8)), axis=1)
    truth = rng.multinomial(1, probabilities).argmax(axis=1)
    labels = np.where(np.arange(3000) < 6, (truth + 1) % 8, truth)
    score = judged(probabilities, labels).label_issues().sort_values("index")["score"]
    simple = -probabilities[np.arange(3000), labels]
    assert average_precision_score(labels != truth, score) >= average_precision_score(labels != truth, simple)


def test_a_class_of_two_rows_is_too_small_to_judge():
    labels = np.array([0, 1] * 40 + [2, 2])
    issues = judged(0.997 * np.eye(3)[labels % 2] + 0.001, labels).label_issues().set_index("index")
    assert issues["verdict"].value_counts().to_dict() == {"fine": 80, "too small to judge": 2}
    assert issues.loc[[80, 81], "suggested"].tolist() == [2, 2]


def test_two_classes_that_look_alike_do_not_outrank_a_real_error():
    rng = np.random.default_rng(0)
    truth = rng.integers(4, size=2000)
    logits = 8 * np.eye(4)[truth] + rng.normal(size=(2000, 4))
    logits[truth < 2, :2] = 8 + rng.normal(size=((truth < 2).sum(), 2))  # sure of itself, but guessing
    labels, row = truth.copy(), np.flatnonzero(truth == 2)[0]
    labels[row] = 3
    issues = judged(softmax(logits, axis=1), labels).label_issues()
    assert issues["index"][0] == row
    assert not issues["probably_wrong"][1:].any()


@pytest.mark.parametrize("seed", range(3))
def test_a_confusion_that_the_imputers_have_learnt_is_believed(seed):
    # Of six distinct classes, three lose 40% of their labels to another. Imputers predict about that mixture.
    rng, matrix = np.random.default_rng(seed), np.eye(6)
    for true, given in ((0, 3), (1, 4), (2, 5)):
        matrix[true, [true, given]] = 0.6, 0.4
    truth = np.arange(3000) % 6
    labels = (rng.random((3000, 1)) > matrix.cumsum(axis=1)[truth]).sum(axis=1)
    seen = softmax(7 * np.eye(6)[truth] + 2 * rng.normal(size=(3000, 6)), axis=1)
    probabilities = softmax(np.log(seen @ matrix) + 0.3 * rng.normal(size=(3000, 6)), axis=1)
    assert np.mean(fit_label_posterior(probabilities, labels).probabilities.argmax(axis=1) != truth) < 0.06


@pytest.mark.parametrize(("labels_are_wrong", "shared_mistakes"), [(True, 0), (False, 74)])
def test_weak_imputers_that_are_sure_of_their_mistakes_show_no_noise(labels_are_wrong, shared_mistakes):
    rng, truth = np.random.default_rng(0), np.arange(600) % 4

    def spoilt():
        return np.where(rng.random(600) < 0.2, rng.integers(4, size=600), truth)

    def sure_of(classes):
        return softmax(6 * np.eye(4)[classes] + rng.normal(size=(600, 4)), axis=1)

    labels = spoilt() if labels_are_wrong else truth
    hard = np.arange(600) < shared_mistakes  # rows that mislead both weak imputers alike
    guesses = [truth if labels_are_wrong else np.where(hard, (truth + 1) % 4, spoilt()) for _ in range(2)]
    imputation = Imputation.from_rounds([Categorical(sure_of(one)) for one in guesses], labels, Plan())
    assert fit_label_posterior(imputation.predictions, labels).doubt.mean() > 0.05
    assert imputation.noise_rate == pytest.approx(np.mean(labels != truth), abs=0.02)


@pytest.mark.parametrize("labels_are_wrong", [True, False])
def test_one_round_is_believed_only_if_it_expected_the_disagreement(labels_are_wrong):
    rng, truth = np.random.default_rng(0), np.arange(245) % 2
    spoilt = truth ^ (rng.random(245) < 0.25)
    labels, guesses, sureness = (spoilt, truth, 1.1) if labels_are_wrong else (truth, spoilt, 4)
    probabilities = two_classes(expit(sureness * (2 * guesses - 1) * rng.lognormal(-0.2, 0.7, size=245)))
    imputation = Imputation.from_rounds([Categorical(probabilities)], labels, Plan())
    assert fit_label_posterior(probabilities, labels).doubt.mean() > 0.15
    assert imputation.noise_rate == pytest.approx(np.mean(labels != truth), abs=0.03)
    assert ("At least" if labels_are_wrong else "cannot tell") in imputation.noise_summary
    assert imputation.label_issues()["probably_wrong"].any() == labels_are_wrong


def test_sets_aim_at_the_true_class_where_labels_are_wrong():
    rng = np.random.default_rng(0)
    chances = softmax(6 * rng.normal(size=(6000, 10)), axis=1)
    truth = rng.multinomial(1, chances).argmax(axis=1)
    labels = np.where(rng.random(6000) < 0.3, rng.integers(10, size=6000), truth)
    probabilities = softmax(np.log(chances) / 2.5, axis=1)
    regions = Imputation.from_rounds([Categorical(probabilities[:3000])], labels[:3000], Plan()).regions()
    sets = regions.region(probabilities[3000:], 0.9)
    assert regions.covers(sets, truth[3000:]).mean() > 0.9
    assert sets.sum(axis=1).mean() < 2.5  # Nine in ten of the given labels would take over six classes.


def test_labels_that_each_slip_to_the_next_of_three_classes_are_found():
    rng, truth = np.random.default_rng(0), np.arange(480) % 3
    labels = (truth + (rng.random(480) < 0.25)) % 3
    learnt = np.array([np.roll([0.7, 0.25, 0.05], shift) for shift in range(3)])[truth]
    found = fit_label_posterior(softmax(np.log(learnt) + 0.4 * rng.normal(size=(480, 3)), axis=1), labels)
    assert np.mean(found.probabilities.argmax(axis=1) != truth) < 0.05


def look_alikes(rng, wrong_share):
    """Six classes that overlap a little, of which two lose `wrong_share` of their labels to another."""
    matrix = np.eye(6)
    for true, given in ((0, 3), (1, 4)):
        matrix[true, [true, given]] = 1 - wrong_share, wrong_share
    chances = softmax(3 * (3 * np.eye(6)[np.arange(3000) % 6] + rng.normal(size=(3000, 6))), axis=1)
    truth = rng.multinomial(1, chances).argmax(axis=1)
    return chances, rng.multinomial(1, matrix[truth]).argmax(axis=1), truth, matrix


@pytest.mark.parametrize("temperature", [0.5, 1, 2])
def test_a_confusion_that_the_imputers_have_not_learnt_is_not_overstated(temperature):
    chances, labels, truth, matrix = look_alikes(np.random.default_rng(0), 0.3)
    found = fit_label_posterior(softmax(np.log(chances) / temperature, axis=1), labels)
    np.testing.assert_allclose(found.noise_matrix, matrix, atol=0.05)
    assert found.doubt.mean() == pytest.approx(np.mean(labels != truth), abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_a_learnt_confusion_is_found_among_classes_that_overlap(seed):
    rng = np.random.default_rng(seed)
    chances, labels, truth, matrix = look_alikes(rng, 0.3)
    found = fit_label_posterior(softmax(np.log(chances @ matrix) + 0.6 * rng.normal(size=(3000, 6)), axis=1), labels)
    assert np.mean(found.probabilities.argmax(axis=1) != truth) < np.mean(labels != truth) / 2
    np.testing.assert_allclose(found.probabilities.sum(axis=1), 1)
    np.testing.assert_allclose(found.noise_matrix.sum(axis=1), 1)


@pytest.mark.parametrize("seed", range(3))
def test_grades_that_are_hard_to_predict_are_not_called_wrong(seed):
    # Five grades of a score with heavy tails, so that distant grades turn up more often than the imputers expect.
    rng = np.random.default_rng(seed)
    score = rng.normal(size=4000)
    labels = np.digitize(score + 0.6 * rng.standard_t(2, size=4000), [-1.5, -0.5, 0.5, 1.5])
    probabilities = softmax(-((score[:, None] - np.arange(-2, 3)) ** 2), axis=1)
    assert (fit_label_posterior(probabilities, labels).doubt > 0.5).mean() < 0.01
