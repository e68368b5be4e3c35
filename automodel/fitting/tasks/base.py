"""What every kind of target provides."""

from torch import Tensor, nn

from automodel.arrays import Array
from automodel.imputation.predictive import Predictive


class Task(nn.Module):
    """A kind of target. `family` is its predictive distribution, and `score_name` the figure that is reported."""

    family: type[Predictive]
    score_name: str
    adapted = True  # False until `adapt` has seen targets, for a task that needs them.

    @staticmethod
    def check_targets(targets: Tensor, outputs: Tensor, rows: str) -> None:
        """`outputs` are the model's for a few rows."""
        raise NotImplementedError

    @staticmethod
    def as_array(targets: Tensor) -> Array:
        """The targets as the predictive family takes them."""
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

    def predictive(self, predictions: Array, others: Array, their_targets: Array) -> Predictive:
        """A distribution around each prediction. Predictions for `others`, whose targets are known, show its spread."""
        raise NotImplementedError

    def errors(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """A number for each row, whose mean `score` turns into the figure that is reported."""
        raise NotImplementedError

    def score(self, mean_error: Tensor) -> Tensor:
        """The figure that is reported."""
        return mean_error
