"""What goes to the user's loggers, all of it under `am/`.

It goes to them directly, since `self.log` would add to the metrics that the user's other callbacks see.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import lightning.pytorch as L
import torch
from torch import Tensor

from automodel.estimation.gradients import Gradients, dense

HISTOGRAM_SAMPLE = 100_000


def log_update(trainer: L.Trainer, losses: Sequence[Tensor], gap: Tensor, strengths: Mapping[str, Tensor]) -> None:
    """The current and the future loss, their gradients' gap, and a summary of each tensor's λ."""
    summary = {"am/current_loss": losses[0], "am/future_loss": losses[1], "am/gradient_gap": gap}
    for name, strength in strengths.items():
        summary[f"am/strength_mean/{name}"] = strength.mean()
        summary[f"am/share_at_zero/{name}"] = 1 - strength.count_nonzero() / max(strength.numel(), 1)
    # One transfer from the device, not one for each value.
    values = torch.stack([value.detach().to(gap.device, torch.float32).reshape(()) for value in summary.values()])
    for logger in trainer.loggers:
        logger.log_metrics(dict(zip(summary, values.tolist(), strict=True)), step=trainer.global_step)


def log_multiple(trainer: L.Trainer, multiple: float) -> None:
    """How many times the learned penalty is applied from here on."""
    for logger in trainer.loggers if trainer.is_global_zero else []:
        logger.log_metrics({"am/multiple": multiple}, step=trainer.global_step)


def gradient_gap(parameters: Sequence[Tensor], future: Gradients) -> Tensor:
    """‖g_future − g_current‖, over the penalised parameters."""
    norms = [
        (dense(grad, parameter).float() - dense(parameter.grad, parameter)).norm().to(parameters[0].device)
        for parameter, grad in zip(parameters, future, strict=True)
    ]
    return torch.stack(norms).norm()


def tensorboard_writers(trainer: L.Trainer) -> list[Any]:
    """The writer of each TensorBoard logger, on the first rank alone."""
    # By name, because the class exists under both of Lightning's import names.
    return [
        logger.experiment  # type: ignore[attr-defined]
        for logger in (trainer.loggers if trainer.is_global_zero else [])
        if any(kind.__name__ == "TensorBoardLogger" for kind in type(logger).__mro__)
    ]


def log_pictures(writer: Any, strengths: Mapping[str, Tensor], step: int) -> None:
    """A histogram of each tensor's λ, and the first layer's λ as an image."""
    per_weight = {name: strength for name, strength in strengths.items() if strength.numel() > 1}
    for name, strength in per_weight.items():
        sample = strength.flatten()[:: math.ceil(strength.numel() / HISTOGRAM_SAMPLE)]
        writer.add_histogram(f"am/strength/{name}", sample, step, bins="sturges" if len(sample) < 500 else 50)
    first = next((strength for strength in per_weight.values() if strength.ndim >= 2), None)
    if first is not None:
        writer.add_image("am/first_layer_strength", strength_image(first), step, dataformats="HW")


def strength_image(strength: Tensor) -> Tensor:
    """Brighter is stronger. A convolution shows its kernels side by side; other layers, the mean for each input."""
    strength = strength.float().cpu()
    if strength.ndim == 4:
        from torchvision.utils import make_grid  # Here, since it takes a second to load.

        kernels = strength.mean(dim=1, keepdim=True)
        image = make_grid(kernels, nrow=math.ceil(math.sqrt(len(kernels))), padding=1)[0]
    else:
        inputs = strength.flatten(1).mean(dim=0)
        side = math.ceil(math.sqrt(len(inputs)))
        image = torch.nn.functional.pad(inputs, (0, -len(inputs) % side)).view(-1, side)
    zoom = max(1, 256 // max(image.shape))
    image = image / image.max().clamp(min=torch.finfo(image.dtype).tiny)
    return image.repeat_interleave(zoom, dim=0).repeat_interleave(zoom, dim=1)
