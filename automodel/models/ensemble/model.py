"""The weighted average of an ensemble's models, as one module that a run folder stores."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from automodel.compat.ensembles import pickled_arrays, todays_arrays
from automodel.errors import InputError
from automodel.models.ensemble.devices import is_recording
from automodel.models.ensemble.kernel import Kernel
from automodel.models.ensemble.network import Networks
from automodel.models.ensemble.part import Part
from automodel.models.ensemble.precision import without_autocast
from automodel.models.ensemble.scaling import (
    Bounded,
    Exponential,
    Link,
    Logits,
    LogProbabilities,
    RobustScaler,
    Sigmoid,
    Softmax,
)
from automodel.models.ensemble.trees import Forest, LabelForest, Trees

# Stored keys hold these names, so they are part of the format.
PARTS: dict[str, type[Part]] = {
    **{"networks": Networks, "kernel": Kernel, "trees": Trees, "forest": Forest},
    **{"linear": Link, "softmax": Softmax, "exponential": Exponential, "classes": LogProbabilities, "numbers": Bounded},
    **{"shares": LabelForest, "sigmoid": Sigmoid, "labels": Logits},
}
BLOCK_ROWS, PADDING = 512, 64
DEVICE_BLOCK_ROWS = 16_384


class Ensemble(nn.Module):
    """Gives logits or standardised numbers, in single precision. It is empty until a state is loaded.

    A stored ensemble's arrays carry their own sizes, so the arguments, which a run's config may hold, are not used.
    """

    weights: Tensor

    def __init__(
        self, input_shape: Sequence[int] = (), outputs: int = 1, width: int | None = None, dropout: float | None = None
    ) -> None:
        super().__init__()

    def fill(self, scaler: RobustScaler, models: Iterable[Part], links: Iterable[Part], weights: Tensor) -> Self:
        """Set the models, each with its link and its weight. One more link, the last, is for their average."""
        self.scaler, self.models, self.links = scaler, _named(models), _named(links)
        self.register_buffer("weights", weights.float())
        return self

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        try:
            arrays = todays_arrays(state_dict)
            scaler = RobustScaler(**_under("scaler", arrays))
            self.fill(scaler, _parts(_under("models", arrays)), _parts(_under("links", arrays)), arrays["weights"])
            self(self.scaler.centre[None])
        except (KeyError, AttributeError, TypeError, IndexError, RuntimeError, ValueError) as error:
            raise InputError(f"The stored ensemble is damaged ({error!r}). Restore it, or train again.") from error

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if arrays := pickled_arrays(self):
            Ensemble.__init__(self)
            self.load_state_dict(arrays)

    @without_autocast()
    def forward(self, features: Tensor) -> Tensor:
        return in_blocks(self._predict, features.detach().flatten(1).float())

    def disagreement(self, features: Tensor) -> Any:
        """How much each output would vary if one fold's networks stood in for the mean of all."""
        inputs = self.scaler(features)
        by_fold = [
            weight * link(model.each(inputs.T.expand(model.members, -1, -1)).mT)
            for weight, model, link in self._members()
            if isinstance(model, Networks)
        ]
        if not by_fold:
            return 0.0
        return torch.stack(by_fold).sum(dim=0).var(dim=0, correction=0).mean(dim=0).squeeze().double().numpy()

    def _members(self) -> Iterator[tuple[Tensor, nn.Module, nn.Module]]:
        return zip(self.weights.unbind(), self.models.values(), list(self.links.values())[:-1], strict=True)

    def _predict(self, features: Tensor) -> Tensor:
        inputs, last_link = self.scaler(features), list(self.links.values())[-1]
        return last_link(sum(weight * link(model(inputs)) for weight, model, link in self._members()))


def _named(parts: Iterable[Part]) -> nn.ModuleDict:
    names = {kind: name for name, kind in PARTS.items()}
    return nn.ModuleDict({f"{names[type(part)]}_{index}": part for index, part in enumerate(parts)})


def _parts(arrays: Mapping[str, Tensor]) -> list[Part]:
    names = dict.fromkeys(key.partition(".")[0] for key in arrays)
    return [PARTS[name.partition("_")[0]](**_under(name, arrays)) for name in names]


def _under(name: str, arrays: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {key.partition(".")[2]: array for key, array in arrays.items() if key.partition(".")[0] == name}


def in_blocks(model: Callable[[Tensor], Tensor], inputs: Tensor) -> Tensor:
    """Run a model on blocks of rows that fit in the processor's cache, or in a device's memory.

    The last is padded: vector instructions round the leftovers differently, and a row's result should not depend on
    which rows come with it. A recorded graph takes all rows at once, so that it holds for any number of them.
    """
    if is_recording():
        return model(inputs)
    padded = nn.functional.pad(inputs, (0, 0, 0, -len(inputs) % PADDING))
    blocks = padded.split(BLOCK_ROWS if inputs.is_cpu else DEVICE_BLOCK_ROWS)
    return torch.cat([model(block) for block in blocks])[: len(inputs)]
