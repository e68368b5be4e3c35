"""Soft targets: where labels look wrong, the weights learn from the posterior too (the paper's S.14)."""

from dataclasses import replace

import torch

from automodel.fitting.regularizers.base import BaseRegularizer, Batch, Ladder, NotTried, Situation
from automodel.fitting.rows import moved
from automodel.seeds import derive_seed

# Nothing higher is tried. The posterior was made from a trial's held-out rows, so more of it would always seem better.
WEIGHT = 0.7


class SoftTargets(BaseRegularizer):
    """A setting is the posterior's share in the targets. The rest is the given label's."""

    def ladder(self, situation: Situation) -> Ladder:
        if not situation.noise_rate:
            raise NotTried("there is no evidence of wrong labels to learn from")
        given = situation.future_weight
        return Ladder([0.0, WEIGHT], WEIGHT) if given is None else Ladder([given], given)

    def on_batch(self, setting: float, batch: Batch) -> Batch:
        if batch.future is None or not setting:
            return batch
        if batch.is_soft:
            return replace(batch, targets=batch.targets.lerp(batch.future, setting))
        # Labels cannot be averaged, so that share of them is replaced, which has the same expected gradient.
        generator = torch.Generator().manual_seed(derive_seed(batch.seed, "soft targets"))
        replaced = moved(torch.rand(batch.targets.shape, generator=generator) < setting, batch.targets.device)
        return replace(batch, targets=torch.where(replaced, batch.future, batch.targets))
