"""The posterior future: the out-of-fold predictions weighed against the observed targets.

A label that disagrees with the prediction may be wrong, or its class may overlap with another. A label is doubted only
if noise explains the data clearly better than overlap does, and only in favour of a class that can be told from it.
See docs/uncertainty.md.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax
from scipy.stats import rankdata

from automodel.arrays import Array
from automodel.imputation.noise_models import (
    TINY,
    NoiseModel,
    fit_confusions,
    fit_even,
    fit_few_confusions,
    fit_learnt_confusions,
)

FEWEST_JUDGED = 5  # rows in a class
EVIDENCE = 2.0  # log likelihood that noise must gain over overlap; chance gives that much about one time in forty
CLEAR_GAIN = 15.0  # log likelihood over even noise, which lets confusions between overlapping classes rank the rows
DISTINCT = 0.7  # how sure the belief must be, on average, between two classes for noise between them to be believed
CLEAR_CLASS = 0.6  # how sure it must be of one class among all, for that class to have noise rates of its own
MOST_SWAPPED = 0.75  # the two rates of confusion between two classes, added; 1 is guessing
CONFUSION_ROWS, CONFUSION_SHARE = 10, 0.05  # the least, of one class, that is worth fitting a whole noise matrix for
LEARNT_SHARE = 2 / 3  # of a confusion's rate, that imputers must predict to count as having learnt it
MANY_WRONG = 0.05  # share of the labels
LEAST_EXCESS = 0.15  # of the doubted share; perfect imputers would reach 1, and those that only err reach about 0


@dataclass(frozen=True)
class LabelPosterior:
    """What is believed about each row's true class. It stays at the given label unless there is evidence of noise.

    Attributes:
        probabilities: The chance of each true class, for each row.
        noise_matrix: The chance that the class of a row is given the label of a column.
        doubt: The chance that each label is wrong.
        suspicion: As `doubt`, but as if any disagreement might be noise. It ranks rows also where `doubt` is zero.
    """

    probabilities: Array
    noise_matrix: Array
    doubt: Array
    suspicion: Array


def too_small_to_judge(labels: Array) -> Array:
    """Whether each row's class has so few rows that no model could have learnt it."""
    return np.bincount(labels)[labels] < FEWEST_JUDGED


def fit_label_posterior(probabilities: Array, labels: Array) -> LabelPosterior:
    """The posterior of each row's class, from its out-of-fold `probabilities` and its given label."""
    rows, classes = probabilities.shape
    posterior, matrix, suspicion = np.zeros((rows, classes)), np.eye(classes), np.zeros(rows)
    judged = ~too_small_to_judge(labels)
    kept, codes = np.unique(labels[judged], return_inverse=True)
    if len(kept) > 1:
        among_kept = probabilities[np.ix_(judged, kept)].astype(np.float64)
        posterior[np.ix_(judged, kept)], matrix[np.ix_(kept, kept)], suspicion[judged] = _weigh(among_kept, codes)
    posterior[np.arange(rows), labels] = 0
    doubt = np.minimum(posterior.sum(axis=1), 1)
    posterior[np.arange(rows), labels] = 1 - doubt
    return LabelPosterior(posterior, matrix, doubt, suspicion)


def checked_by_agreement(posterior: LabelPosterior, first: Array, second: Array, labels: Array) -> LabelPosterior:
    """The same, or without its doubts unless two rounds agree with each other clearly more than with the labels.

    Weak imputers are sure of their mistakes, which then look like noise. But if many labels were wrong, one imputer
    would foretell another better than it does the labels.
    """
    one, other = first.argmax(axis=1), second.argmax(axis=1)
    excess = np.mean(one == other) - (np.mean(one == labels) + np.mean(other == labels)) / 2
    doubted = posterior.doubt.mean()
    if doubted <= MANY_WRONG or excess > LEAST_EXCESS * doubted:
        return posterior
    certain = np.eye(first.shape[1])
    return LabelPosterior(certain[labels], certain, np.zeros(len(labels)), posterior.suspicion)


def _weigh(probabilities: Array, labels: Array) -> tuple[Array, Array, Array]:
    """The believed chance of each class but the given one, the noise matrix, and the suspicion of each row."""
    logits, given = np.log(np.maximum(probabilities, TINY)), (np.arange(len(labels)), labels)
    even, learnt = fit_even(logits, labels), fit_learnt_confusions(probabilities, logits, labels)
    if (few := _confirmed(learnt, even, logits, labels)) is not None:
        # Where the imputers have not learnt the confusions, `learnt` takes overlap for them and overstates their rates.
        return _weigh_learnt_confusions(learnt if _imputers_have_learnt(few, logits) else few, few, labels)
    overlap, plain = fit_even(logits, labels, noisy=False), fit_confusions(logits, labels)
    candidates = [even, *(model for model in (plain, learnt) if _shows_a_confusion(model, even))]
    best = max(candidates, key=lambda model: model.merit(1))

    suspicion = np.minimum(_other_classes(best, labels).sum(axis=1), 1)
    if suspicion.mean() <= MANY_WRONG:
        # A handful of wrong labels can set the scale of the scores, but cannot improve their order.
        ranks = rankdata(-probabilities[given], method="min")
        # The last factor parts scores that have rounded to the same number.
        suspicion = np.sort(suspicion)[ranks - 1] * (1 - TINY * (len(ranks) - ranks))

    # Noise pays for its extra parameters, and is paid nothing for having fewer.
    has_evidence = best.merit(0) - overlap.merit(0) > EVIDENCE + max(0, best.parameters - even.parameters)
    return *_believed(labels, (best, has_evidence & (best is even or _clear_classes(best)))), suspicion


def _confirmed(learnt: NoiseModel, even: NoiseModel, logits: Array, labels: Array) -> NoiseModel | None:
    """A model of just the large confusions that `learnt` suggests, if they are clear and make up most of the noise.

    `learnt` itself is too rigid to be judged by its likelihood, which may be below overlap's even where it is right.
    """
    pairs = _large_confusions(learnt)
    if len(pairs) == 2 or not pairs.any():
        return None
    few = fit_few_confusions(logits, labels, pairs, learnt.matrix)
    others = _other_classes(few, labels)
    are_most = (others * _large_confusions(few).T[labels]).sum() > others.sum() / 2
    return few if are_most and few.merit(1) > even.merit(1) + CLEAR_GAIN and _shows_a_confusion(few, even) else None


def _imputers_have_learnt(few: NoiseModel, logits: Array) -> bool:
    """Whether, for any large confusion, the imputers predict the wrong label throughout the true class."""
    belief = softmax(few.logits, axis=1)
    predicted = np.exp(belief.T @ logits / (belief.sum(axis=0)[:, None] + TINY))  # a geometric mean over each class
    return bool((predicted > LEARNT_SHARE * few.matrix)[_large_confusions(few)].any())


def _weigh_learnt_confusions(learnt: NoiseModel, few: NoiseModel, labels: Array) -> tuple[Array, Array, Array]:
    """As `_weigh`. `few` knows best which confusions are real, and `learnt` parts the rows of their classes best."""
    pairs = _large_confusions(few)
    suspicion = (_other_classes(learnt, labels) + _other_classes(few, labels)).sum(axis=1) / 2
    parts = (learnt, pairs & _clear_classes(learnt)), (few, ~pairs & _clear_classes(few))
    return *_believed(labels, *parts), np.minimum(suspicion, 1)


def _believed(labels: Array, *parts: tuple[NoiseModel, Array | bool]) -> tuple[Array, Array]:
    """The chance of each class but the given one, and the noise matrix. Each model speaks for its pairs of true class
    and label, where it tells the two apart."""
    believed = [(model, _distinct_pairs(model) & pairs) for model, pairs in parts]
    others = np.sum([_other_classes(model, labels) * pairs.T[labels] for model, pairs in believed], axis=0)
    matrix = np.sum([model.matrix * pairs for model, pairs in believed], axis=0)
    return others / np.maximum(others.sum(axis=1, keepdims=True), 1), matrix + np.diag(1 - matrix.sum(axis=1))


def _other_classes(model: NoiseModel, labels: Array) -> Array:
    """The model's chance of each class but the given one."""
    others = model.posterior(labels)
    others[np.arange(len(labels)), labels] = 0
    return others


def _large_confusions(model: NoiseModel) -> Array:
    """Whether each true class is given each other label in more than a handful of its rows."""
    sizes = softmax(model.logits, axis=1).sum(axis=0)[:, None]
    large = (model.matrix >= CONFUSION_SHARE) & (model.matrix * sizes >= CONFUSION_ROWS)
    np.fill_diagonal(large, False)
    return large


def _clear_classes(model: NoiseModel) -> Array:
    """A column of whether each class has rows that surely belong to it. Only those can show how it is mislabelled."""
    belief = softmax(model.logits, axis=1)
    return ((belief**2).sum(axis=0) > CLEAR_CLASS * belief.sum(axis=0))[:, None]


def _distinct_pairs(model: NoiseModel) -> Array:
    """Whether each two classes are told apart well enough that a label from one, deep inside the other, is wrong."""
    belief = softmax(model.logits, axis=1)
    shared = belief.T @ belief
    own = np.diag(shared)[:, None]
    distinct = own > DISTINCT * (own + shared)
    # A sure belief means nothing if the labels do not follow it.
    swapped = model.matrix / (model.matrix + np.diag(model.matrix)[:, None] + TINY)
    return distinct & distinct.T & (swapped + swapped.T < MOST_SWAPPED)


def _shows_a_confusion(model: NoiseModel, even: NoiseModel) -> bool:
    """Whether a whole noise matrix rests on more than a handful of rows, and on more than overlap."""
    large = _large_confusions(model)
    # A swap between classes that overlap is just more overlap. With two classes, so is any bend in the calibration.
    clear_gain = len(large) > 2 and model.merit(1) > even.merit(1) + CLEAR_GAIN
    one_sided = clear_gain & (model.matrix > 2 * model.matrix.T)
    return bool((large & (one_sided | _distinct_pairs(model))).any() or 1 - even.matrix[0, 0] >= CONFUSION_SHARE)
