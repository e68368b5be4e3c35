"""The floor of λ: the standard error of a whole epoch's gradient, which the data cannot tell from noise."""

from torch import Tensor

FLOOR_WINDOW = 25  # updates
SHARED_PART = 0.2  # A weight's own floor is at least this share of its tensor's, so that an idle weight has one too.


def next_floor(
    floor: Tensor, squared_gap: Tensor, squared_direction: Tensor, scale: float | Tensor, updates: float
) -> Tensor:
    """The floor after one more look at the gradients. Each element is a floor of its own.

    Args:
        floor: Its value so far.
        squared_gap: ‖g_future − g_current‖² for two batches, or twice ‖g‖² for one.
        squared_direction: ‖d‖² of the penalty, over the same weights.
        scale: The floor's height in standard errors, squared, over the steps in an epoch.
        updates: How many looks came before this one.
    """
    target = (squared_gap / squared_direction).nan_to_num_(0, 0, 0).mul_(scale)
    return floor.square().lerp_(target, floor_rate(updates)).sqrt_()


def floor_rate(updates: float) -> float:
    """One over a tenth of the updates so far, so that a short run forgets the large gradients that it began with."""
    return 1 / min(1 + updates / 10, FLOOR_WINDOW)
