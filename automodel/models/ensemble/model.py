"""The weighted average of an ensemble's models, as one module that a run folder stores."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from automodel.errors import InputError
from automodel.models.ensemble.kernel import Kernel
from automodel.models.ensemble.network import Networks
from automodel.models.ensemble.part import Part
from automodel.models.ensemble.precision import without_autocast
from automodel.models.ensemble.scaling import Link, RobustScaler
from automodel.models.ensemble.trees import Forest, Trees

# A stored key starts with one of these names, so they are part of the format.
PARTS: dict[str, type[Part]] = {"networks": Networks, "kernel": Kernel, "trees": Trees, "forest": Forest}
BLOCK_ROWS, PADDING = 512, 64
TINY = 1e-12


class Ensemble(nn.Module):
    """Gives log probabilities, or one standardised number. It is empty until a state is loaded.

    `width` and `dropout` are the config's options for fitting. A stored ensemble's arrays carry their own sizes.
    """

    weights: Tensor
    seen: Tensor

    def __init__(
        self, input_shape: Sequence[int] = (), outputs: int = 1, width: int | None = None, dropout: float | None = None
    ) -> None:
        super().__init__()

    def fill(
        self, scaler: RobustScaler, models: Sequence[tuple[Part, Link]], weights: Tensor, link: Link, seen: Tensor
    ) -> Self:
        """Set the models, each with its link and its weight.

        For classes, `link` calibrates their average, and the models know only the classes marked as `seen`.
        """
        names = {kind: name for name, kind in PARTS.items()}
        self.scaler, self.link = scaler, link
        self.models = nn.ModuleDict({f"{names[type(model)]}_{index}": model for index, (model, _) in enumerate(models)})
        self.links = nn.ModuleList(link for _, link in models)
        self.register_buffer("weights", weights)
        self.register_buffer("seen", seen)
        return self

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        def under(prefix: str) -> dict[str, Any]:
            return {key.removeprefix(prefix): value for key, value in state_dict.items() if key.startswith(prefix)}

        try:
            models = [
                (PARTS[name.partition("_")[0]](**under(f"models.{name}.")), Link(**under(f"links.{index}.")))
                for index, name in enumerate(dict.fromkeys(key.partition(".")[0] for key in under("models.")))
            ]
            scaler, link = RobustScaler(**under("scaler.")), Link(**under("link."))
            self.fill(scaler, models, state_dict["weights"], link, state_dict["seen"])
            self(self.scaler.centre[None])
        except (KeyError, AttributeError, TypeError, IndexError, RuntimeError) as error:
            raise InputError(f"The stored ensemble is damaged ({error!r}). Restore it, or train again.") from error

    @torch.no_grad()
    @without_autocast()
    def forward(self, features: Tensor) -> Tensor:
        return in_blocks(self._predict, features.flatten(1).float())

    @torch.no_grad()
    def disagreement(self, features: Tensor) -> float:
        """For a number: how much the prediction would vary if one fold's networks stood in for the mean of all."""
        inputs, models = self.scaler(features), zip(self.weights, self.models.values(), self.links, strict=True)
        by_fold = [
            weight * link(model.each(inputs.T.expand(model.members, -1, -1)))
            for weight, model, link in models
            if isinstance(model, Networks)
        ]
        return float(torch.stack(by_fold).sum(dim=0).var(dim=0, correction=0).mean()) if by_fold else 0.0

    def _predict(self, features: Tensor) -> Tensor:
        inputs, models = self.scaler(features), zip(self.weights, self.models.values(), self.links, strict=True)
        average = torch.stack([weight * link(model(inputs)) for weight, model, link in models]).sum(dim=0)
        if len(self.seen) == 1:
            return average
        probabilities = average.new_zeros(len(average), len(self.seen))
        probabilities[:, self.seen] = self.link((average + TINY).log())
        return probabilities.clamp_(min=TINY).log_()


def in_blocks(model: Callable[[Tensor], Tensor], inputs: Tensor) -> Tensor:
    """Run a model on blocks of rows that fit in the processor's cache.

    The last is padded: vector instructions round the leftovers differently, and a row's result should not depend on
    which rows come with it.
    """
    padded = nn.functional.pad(inputs, (0, 0, 0, -len(inputs) % PADDING))
    return torch.cat([model(block) for block in padded.split(BLOCK_ROWS)])[: len(inputs)]
