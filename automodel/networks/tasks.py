"""What differs between classification and regression: the loss, the score and the predictive family."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from automodel.errors import InputError, check_choice
from automodel.imputation.predictive import Categorical, Gaussian, Predictive


class Task(nn.Module):
    """A kind of target. `family` is its predictive distribution, and `score_name` the figure that is reported."""

    family: type[Predictive]
    score_name: str

    @staticmethod
    def check_targets(targets: Tensor, outputs: Tensor, rows: str) -> None:
        """`outputs` are the model's for a few rows."""
        raise NotImplementedError

    def adapt(self, targets: Tensor) -> None:
        """Learn whatever the task needs from the training targets."""

    def units(self) -> dict[str, float]:
        """What `forward` adds to the outputs, and multiplies them by."""
        return {}

    def forward(self, outputs: Tensor) -> Tensor:
        """The network's outputs, in the user's units."""
        return outputs

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """The mean loss of a batch."""
        raise NotImplementedError

    def predict(self, outputs: Tensor) -> Tensor:
        """Class probabilities, or one number for each row."""
        raise NotImplementedError

    def errors(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """A number for each row, whose mean `score` turns into the figure that is reported."""
        raise NotImplementedError

    def score(self, mean_error: Tensor) -> Tensor:
        """The figure that is reported."""
        return mean_error


class Classification(Task):
    """The network gives a logit for each class. Targets are classes' indices, or their probabilities."""

    family = Categorical
    score_name = "error"

    @staticmethod
    def check_targets(targets: Tensor, outputs: Tensor, rows: str) -> None:
        if outputs.ndim != 2 or outputs.shape[1] < 2:
            raise InputError(
                f"For classification the model must give one logit for each class, and it gave {tuple(outputs.shape)}. "
                "Give it at least two outputs, or pass task='regression'."
            )
        classes = outputs.shape[1]
        wrong = (targets < 0) | (targets >= classes) | (targets % 1 != 0)
        if wrong.any():
            row = int(wrong.nonzero()[0])
            raise InputError(
                f"Row {row} of the {rows} has the label {targets[row].item():g}, out of range for a model with "
                f"{classes} outputs. Number the classes from 0 to {classes - 1}, widen the model, "
                "or pass task='regression'."
            )

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        soft = targets.shape == outputs.shape
        return functional.cross_entropy(outputs, targets.to(outputs.device) if soft else targets.reshape(-1).long())

    def predict(self, outputs: Tensor) -> Tensor:
        return outputs.softmax(dim=1, dtype=torch.promote_types(outputs.dtype, torch.float32))

    def errors(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return (outputs.argmax(dim=1) != targets.reshape(-1)).float()


class Regression(Task):
    """The network learns the standardised target, so that one learning rate suits targets in any unit."""

    family = Gaussian
    score_name = "rmse"

    def __init__(self) -> None:
        super().__init__()
        # Plain numbers rather than buffers, which a half-precision run would round.
        self.center, self.scale, self.adapted = 0.0, 1.0, False

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self.center, self.scale, self.adapted], dtype=torch.float64)

    def set_extra_state(self, state: Tensor) -> None:
        self.center, self.scale, self.adapted = float(state[0]), float(state[1]), bool(state[2])

    @staticmethod
    def check_targets(targets: Tensor, outputs: Tensor, rows: str) -> None:
        if outputs.numel() != len(outputs):
            raise InputError(
                f"For regression the model must give one number for each row, and it gave {tuple(outputs.shape)}. "
                "Give it one output, or pass task='classification'."
            )

    def adapt(self, targets: Tensor) -> None:
        targets = targets.double()
        self.center, self.scale, self.adapted = float(targets.mean()), float(targets.std(correction=0)) or 1.0, True

    def units(self) -> dict[str, float]:
        return {"centre": self.center, "unit": self.scale}

    def forward(self, outputs: Tensor) -> Tensor:
        return outputs.to(torch.promote_types(outputs.dtype, torch.float32)) * self.scale + self.center

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        standardised = (targets - self.center) / self.scale
        dtype = torch.promote_types(outputs.dtype, torch.float32)
        return functional.mse_loss(outputs.to(dtype), standardised.to(dtype).reshape(outputs.shape)) / 2

    def predict(self, outputs: Tensor) -> Tensor:
        return self(outputs).reshape(len(outputs))

    def errors(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return (self.predict(outputs) - targets.reshape(-1)).square()

    def score(self, mean_error: Tensor) -> Tensor:
        return mean_error.sqrt()


TASKS: dict[str, type[Task]] = {"classification": Classification, "regression": Regression}


def make_task(name: str) -> Task:
    """The task of this name."""
    check_choice("task", name, TASKS)
    return TASKS[name]()
