"""How the problem is put to all the models: the target's scale and, for rows in time, how they meet the future."""

from dataclasses import replace
from functools import cache

from automodel.arrays import Array
from automodel.estimators.tabular.forest import forest_candidate
from automodel.estimators.tabular.networks import NetworkOptions, designs_for, race_networks
from automodel.estimators.tabular.problem import Candidate, Problem
from automodel.estimators.tabular.stacking import stacked_losses
from automodel.selection.chooser import Choice

TRIAL_LENGTH = 0.3
HALF_LIVES = (4, 16)  # how many of them the training rows may span


def pose(
    problem: Problem, times: Array, options: NetworkOptions, n_jobs: int | None
) -> tuple[Problem, Candidate, dict[str, Choice]]:
    """The problem at its best, its extra trees, and the choices that led there. `times` are the rows' ranks in time.

    One choice is made after another. Each option is tried with the extra trees and a short run of the networks.
    """
    forest, choices = cache(lambda posed: forest_candidate(posed, n_jobs)), {}

    @cache
    def trial(posed: Problem) -> Array:
        designs = designs_for(posed, [min(options.multiples)])
        entries = race_networks(posed, replace(options, length=TRIAL_LENGTH), designs)
        return stacked_losses(posed, [forest(posed), *(entry.candidate for entry in entries.values())])

    def half_lives(problem: Problem) -> dict[str, Problem]:
        """Where the rule itself changes with time, old rows should count less."""
        fading = {f"1/{n} of the times": 2 ** (n * times / times.max()) for n in HALF_LIVES if problem.forward}
        return {"none": problem} | {name: replace(problem, recency=recency) for name, recency in fading.items()}

    for name, ways in {"inputs": _ranges, "target": _scales, "half-life": half_lives}.items():
        if len(posed := ways(problem)) > 1:
            choices[name] = problem.choose({way: trial(one) for way, one in posed.items()})
            problem = posed[choices[name].chosen]
    return problem, forest(problem), choices


def _scales(problem: Problem) -> dict[str, Problem]:
    scales = problem.target.scales(problem.targets).items()
    return {name: problem if one is problem.target else replace(problem, target=one) for name, one in scales}


def _ranges(problem: Problem) -> dict[str, Problem]:
    """Within its range, a column that counts time stays at its latest value. As it is, models may follow a trend."""
    if not problem.forward:
        return {}
    folds = [fold._replace(inputs=fold.inputs.clip(*fold.input_range())) for fold in problem.folds]
    return {"within their range": replace(problem, folds=folds, within_range=True), "as they are": problem}
