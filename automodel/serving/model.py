"""A fitted model with its last step, from the model's input to predictions."""

import copy
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from automodel.arrays import Array
from automodel.errors import InputError
from automodel.fitting.tasks import Task
from automodel.serving.stored import DESCRIPTION, Member

CPU = torch.device("cpu")


class FittedModel(nn.Module):
    """Gives class probabilities, or numbers in the target's units.

    It fills a copy of the `untrained` model with a member's weights, so no two members share anything.
    """

    def __init__(self, untrained: nn.Module, task: Task, member: Member, file: str) -> None:
        super().__init__()
        self.model, self.task = copy.deepcopy(untrained), copy.deepcopy(task)
        self.task.set_units(member.centre, member.unit)
        try:
            self.model.load_state_dict(member.state)
        except (RuntimeError, KeyError, TypeError) as error:
            raise InputError(
                f"The weights in {file} do not fit the model that {DESCRIPTION} describes: {error}"
            ) from error
        self.eval()

    def forward(self, inputs: Tensor) -> Tensor:
        return self.task.served(self.model(inputs))

    @torch.no_grad()
    def predictions(self, batches: Iterable[Tensor]) -> Array:
        """The same in double precision. That step is on the processor, since not every device has it."""
        return self.task.served(torch.cat([self.model(batch) for batch in batches]).cpu().double()).numpy()


def on_device(model: nn.Module, device: torch.device) -> nn.Module:
    """Move the model. Apple's MPS has no double precision."""
    return (model.float() if device.type == "mps" else model).to(device)
