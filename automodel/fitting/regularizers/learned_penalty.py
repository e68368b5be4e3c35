"""The learned penalty: a strength λ for each weight, of which trials choose a multiple.

`automodel.estimation` learns λ, from the gap between the current and the future gradient.
"""

from automodel.estimation.learner import PenaltyLearner
from automodel.fitting.regularizers.base import BaseRegularizer, Ladder, NotTried, Situation


class LearnedPenalty(BaseRegularizer):
    """A setting is the multiple of λ. The default is the mildest above zero, so that none has to win clearly."""

    def ladder(self, situation: Situation) -> Ladder:
        if situation.multiples is None or situation.amount_is_set:
            raise NotTried("it is learned as you set it, and applied in full")
        multiples = sorted(set(map(float, situation.multiples)))
        return Ladder(multiples, next(filter(None, multiples), 0.0))

    def describe(self, setting: float) -> str:
        return f"× {setting:g}" if setting else "none"

    def on_learner(self, setting: float, learner: PenaltyLearner) -> None:
        learner.multiple, learner.floor_height = setting, 1.0
