"""The one model of wrong labels, which weighs the out-of-fold predictions against the given labels.

The belief in a row's true class is r = softmax(a·log p + b), with one sharpness a and an intercept b for each class.
T[c, y] is the chance that true class c is labelled y, so the posterior is q ∝ r·T[:, y]. See docs/uncertainty.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from automodel.arrays import Array
from automodel.selection.temperature import fit_temperature

FEWEST_JUDGED = 5  # rows in a class, or in a confusion between two
FEW = 0.05  # of some rows: too few to be a confusion, or to be the mistakes of weak imputers
# Any model blunders, and that looks like a little noise. So noise must gain this much log likelihood over overlap and
# explain this share of the rows where the imputers disagree with the label: either most of them, or very clearly.
CLEAR_EVIDENCE = ((15.0, 0.15),)
EVIDENCE = ((2.0, 0.6), *CLEAR_EVIDENCE)
PAIR_COST = 4.0  # in log likelihood, for each confusion, since it was picked from many
LEAST_EXCESS = 0.15  # of the doubted share; perfect imputers would reach 1, and those that only err reach about 0
SURE = 0.6  # the least belief, on average, in the classes that are suggested in place of labels
MOST_SWAPPED = 2 / 3  # the rates of a confusion in its two directions, added; 1 is guessing
DECIDED = 0.9  # of a tag's rows, for the inputs to decide it
STEPS = 10  # of each inner iteration, and half the most of the outer one
TINY = 1e-30

Evidence = Sequence[tuple[float, float]]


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

    def describe(self, guesses: Array, labels: Array) -> str:
        """What can honestly be said of the wrong labels, given the likeliest ones out of fold."""
        rate, disputed = self.doubt.mean(), np.mean(guesses != labels)
        unseen = "Labels that are wrong in a consistent way, as by a rule, cannot be found."
        if rate > 0:
            return f"At least about {100 * rate:.2g}% of the training labels are wrong. {unseen}"
        if disputed <= FEW:
            return f"There is no sign of wrong labels. {unseen}"
        return (
            f"The model cannot tell how many labels are wrong. Out of fold it disagrees with {disputed:.0%} of them, "
            "but it may be too weak, or the classes may overlap."
        )


def too_small_to_judge(labels: Array) -> Array:
    """Whether each row's class has so few rows that no model could have learnt it."""
    return np.bincount(labels)[labels] < FEWEST_JUDGED


def fit_label_posterior(
    probabilities: Array, labels: Array, rounds: Sequence[Array] = (), evidence: Evidence = EVIDENCE
) -> LabelPosterior:
    """From out-of-fold `probabilities`. If the `rounds` that they average are given, weak imputers are not believed."""
    rows, classes = probabilities.shape
    posterior, matrix, suspicion = np.zeros((rows, classes)), np.eye(classes), np.zeros(rows)
    judged = ~too_small_to_judge(labels)
    kept, codes = np.unique(labels[judged], return_inverse=True)
    if len(kept) > 1:
        among_kept = probabilities[np.ix_(judged, kept)].astype(np.float64) + TINY
        among_kept /= among_kept.sum(axis=1, keepdims=True)
        weighed, noise, suspicion[judged], is_evident = _judge(among_kept, codes, evidence)
        if is_evident and not _are_weak(rounds, labels, _doubt(weighed, codes).mean()):
            posterior[np.ix_(judged, kept)], matrix[np.ix_(kept, kept)] = weighed, noise
    doubt = _doubt(posterior, labels)
    posterior[np.arange(rows), labels] = 1 - doubt
    return LabelPosterior(posterior, matrix, doubt, suspicion)


def fit_missing_tags(probabilities: Array, labels: Array) -> LabelPosterior | None:
    """For the classes absent and present, if the inputs decide a tag and yet even its likeliest rows often lack it.

    Imputers learn that ceiling, so it gains no likelihood over overlap. But overlap would rise toward 1 without a step.
    """
    ranked = labels[np.argsort(-probabilities[:, 1], kind="stable")]
    likeliest = ranked[: labels.sum() // 2]
    if len(likeliest) < FEWEST_JUDGED or (ceiling := likeliest.mean()) < 0.5:
        return None
    above, below = np.split(ranked, [round(labels.sum() / ceiling)])
    is_step = len(below) >= len(likeliest) / 2 and above.mean() > DECIDED * ceiling > below.mean() / (1 - DECIDED)
    if not is_step or ceiling + 2 * np.sqrt(ceiling * (1 - ceiling) / len(likeliest)) > 1 - FEW:
        return None
    matrix = np.array([[1, 0], [1 - above.mean(), above.mean()]])
    belief = _sharpened(np.log(probabilities.astype(np.float64) + TINY), matrix.T[labels])
    posterior = _weigh(belief + TINY, matrix, labels)
    return LabelPosterior(posterior, matrix, _doubt(posterior, labels), _doubt(posterior, labels))


def _judge(probabilities: Array, labels: Array, evidence: Evidence) -> tuple[Array, Array, Array, bool]:
    """The posterior, the matrix T, each row's suspicion, and whether the evidence for noise is enough."""
    overlap = _sharpened(np.log(probabilities), np.eye(probabilities.shape[1])[labels]) + TINY
    fits = [_fit(overlap, labels, with_pairs=False)]
    if _noise_matrix(_likeliest(overlap), labels, with_pairs=True)[1].any():
        fits.append(_fit(overlap, labels, with_pairs=True))
    belief, matrix, merit = max(fits, key=lambda fit: fit[2])
    posterior = _weigh(belief, matrix, labels)
    doubt, disputed = _doubt(posterior, labels), np.mean(probabilities.argmax(axis=1) != labels)

    # Confusions that are most of the noise need evidence of their own, beyond what a few blunders give to even noise.
    even_belief, even_matrix, even_merit = fits[0]
    are_most = doubt.mean() > 2 * (1 - even_matrix[0, 0]) and merit > even_merit
    gain = merit - max(np.log(overlap[np.arange(len(labels)), labels]).sum(), even_merit if are_most else -np.inf)
    is_evident = any(gain > least and doubt.mean() > share * disputed for least, share in evidence)
    is_evident &= _doubt(posterior * belief, labels).mean() > SURE * doubt.mean()

    # Lesser confusions do not rank the rows, since they would push all other rows down the list.
    suspicion = _doubt(_weigh(even_belief if is_evident else probabilities, even_matrix, labels), labels)
    return posterior, matrix, doubt if are_most else suspicion, is_evident


def _fit(probabilities: Array, labels: Array, with_pairs: bool) -> tuple[Array, Array, float]:
    """EM, from the view that every disagreement is noise. Returns r, T and the log likelihood, less the pairs' cost."""
    belief, merit = softmax(8 * np.log(probabilities), axis=1), -np.inf
    matrix, pairs = _noise_matrix(_likeliest(probabilities), labels, with_pairs)
    for _ in range(2 * STEPS):
        for _ in range(STEPS):
            matrix, pairs = _noise_matrix(_weigh(belief, matrix, labels), labels, with_pairs)
        chances = matrix.T[labels]
        belief = _sharpened(np.log(_unmixed(probabilities, matrix, pairs)), chances)
        before, merit = merit, np.log((belief * chances).sum(axis=1)).sum() - PAIR_COST * pairs.sum()
        if abs(merit - before) < 0.02:
            break
    # Classes that are swapped nearly at random may just look alike. That alone is no sign of wrong labels.
    only_look_alike = pairs.any() and (matrix + matrix.T)[pairs].min() > MOST_SWAPPED
    return belief, matrix, -np.inf if only_look_alike else merit


def _noise_matrix(posterior: Array, labels: Array, with_pairs: bool) -> tuple[Array, Array]:
    """T, and its pairs of true class and label that have a rate of their own. All other wrong labels share one rate.

    The prior is one more right label in each class, and that a pair is like the rest until it clearly stands out.
    """
    classes = posterior.shape[1]
    counts = np.array([np.bincount(labels, column, minlength=classes) for column in posterior.T])
    sizes, wrong = counts.sum(axis=1, keepdims=True) + 1, ~np.eye(classes, dtype=bool)
    pairs = with_pairs & wrong & (counts > sizes * counts[wrong].sum() / (sizes * wrong).sum())
    for _ in range(3):
        # Never quite 0, so that rows can still be ranked.
        rate = max(counts[wrong & ~pairs].sum(), FEW) / max((sizes * (wrong & ~pairs)).sum(), 1)
        by_chance = rate * sizes + 3 * np.sqrt(rate * sizes) + FEWEST_JUDGED
        pairs = with_pairs & wrong & (counts > np.maximum(by_chance, FEW * sizes))
    matrix = np.where(pairs, counts / sizes, rate) * wrong
    matrix += np.diag(np.maximum(1 - matrix.sum(axis=1), FEW))
    return matrix / matrix.sum(axis=1, keepdims=True), pairs


def _unmixed(probabilities: Array, matrix: Array, pairs: Array) -> Array:
    """Imputers learn a confusion, and predict its mixture of labels, r·T. No sharpness undoes that, so solve for r."""
    involved = np.flatnonzero(pairs.any(axis=0) | pairs.any(axis=1))
    mixing = (matrix * (pairs | np.eye(len(pairs), dtype=bool)))[np.ix_(involved, involved)]
    mixing /= mixing.sum(axis=1, keepdims=True)
    mixed = unmixed = probabilities[:, involved]
    for _ in range(STEPS):
        unmixed = unmixed * ((mixed / (unmixed @ mixing)) @ mixing.T)
    result = probabilities.copy()
    result[:, involved] = unmixed + mixed / 1000  # No class is ruled out by this alone.
    return result


def _are_weak(rounds: Sequence[Array], labels: Array, doubted: float) -> bool:
    """Whether the imputers are just sure of their own mistakes, which then look like noise.

    If many labels were wrong, one round would foretell another better than it does the labels. A single round must
    instead have expected about as much disagreement as there is, as imputers do that are trained but do not memorise.
    """
    if doubted <= FEW or not rounds:
        return False
    guesses = [one.argmax(axis=1) for one in rounds[:2]]
    agreement = np.mean(np.equal(guesses, labels))
    if len(rounds) == 1:
        return bool(abs(rounds[0].max(axis=1).mean() - agreement) > doubted / 2)
    return bool(np.mean(guesses[0] == guesses[1]) - agreement < LEAST_EXCESS * doubted)


def _sharpened(scores: Array, label_chances: Array) -> Array:
    sharpness, intercepts = fit_temperature(scores, label_chances)
    return softmax(sharpness * scores + intercepts, axis=1)


def _likeliest(probabilities: Array) -> Array:
    return np.eye(probabilities.shape[1])[probabilities.argmax(axis=1)]


def _weigh(belief: Array, matrix: Array, labels: Array) -> Array:
    joint = belief * matrix.T[labels]
    return joint / joint.sum(axis=1, keepdims=True)


def _doubt(posterior: Array, labels: Array) -> Array:
    """The other classes' chances, added. One less the label's own would round a small doubt to 0."""
    return np.minimum(posterior.sum(axis=1, where=np.arange(posterior.shape[1]) != labels[:, None]), 1)
