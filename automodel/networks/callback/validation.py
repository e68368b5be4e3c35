"""The two curves that steer the penalty: a validation figure, found among those logged, and the training loss."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from automodel.errors import InputError, unknown

RETURNED_LOSS = "the loss that validation_step returns"

_VALIDATION = {"val", "valid", "validation", "eval", "dev"}
_NOT_A_FIGURE = {"train", "training", "test", "step", "best", "runtime"}
_LOSSES = {"loss", "nll"}
_ERRORS = {"mse", "rmse", "mae", "mape", "smape", "error", "err", "perplexity", "ppl", "wer", "cer", "ce"}
_SCORES = {"acc", "accuracy", "auc", "auroc", "f1", "r2", "iou", "miou", "dice", "map", "ap", "precision", "recall"}
_SCORES |= {"score", "bleu", "rouge", "psnr", "ssim", "mcc", "ndcg", "correlation", "pearson", "spearman", "reward"}


def _words(name: str) -> set[str]:
    """Those of "val/top1Acc5" are val, top, acc, and the same with their digits."""
    spaced = re.sub(r"(?<=[a-z0-9])(?=[A-Z][a-z])", " ", name).lower()
    return {*re.findall(r"[a-z0-9]+", spaced), *re.findall(r"[a-z]+", spaced)}


def find_figure(names: Collection[str], from_validation: Collection[str] = ()) -> str | None:
    """The validation loss among the logged names, or else an error or a score. A total's name is the shortest."""
    usable = [
        name
        for name in sorted(names, key=lambda name: ("total" not in _words(name), len(name), name))
        if (_words(name) & _VALIDATION or name in from_validation) and not _words(name) & _NOT_A_FIGURE
    ]
    return next((name for kind in (_LOSSES, _ERRORS, _SCORES) for name in usable if _words(name) & kind), None)


def is_loss(name: str | None) -> bool:
    """Whether a figure's name calls it a loss."""
    return name is not None and bool(_words(name) & _LOSSES)


def read_figure(figures: Mapping[str, Any], name: str, mode: str | None) -> float:
    """The figure, turned so that lower is better. A score becomes its distance from 1, as accuracy becomes error."""
    if name not in figures:
        raise InputError(
            unknown("monitor", name, figures) if figures else f"monitor={name!r} is not logged. Log it in validation."
        )
    if mode is None:
        mode = "max" if _words(name) & _SCORES and not _words(name) & (_LOSSES | _ERRORS) else "min"
    value = float(figures[name])
    return value if mode == "min" else 1 - value


def mode_elsewhere(name: str, watchers: Iterable[Any]) -> str | None:
    """The mode of an `EarlyStopping` that watches the same figure, if there is one."""
    return next((getattr(item, "mode", None) for item in watchers if getattr(item, "monitor", None) == name), None)


class MeanLoss:
    """The mean of the losses since it was last taken. Adding one never waits for the device."""

    def __init__(self, total: float = 0.0, count: int = 0) -> None:
        self._total: Any = total
        self._count = count

    def add(self, output: Any, scale: float = 1.0, steps: int = 1) -> None:
        """Takes what a step returned: a loss, a mapping with one, or anything else, which is passed over."""
        loss = output.get("loss") if isinstance(output, Mapping) else output
        if isinstance(loss, Tensor) and loss.numel() == 1 and loss.is_floating_point():
            self._total = torch.add(self._total, loss.detach().float().reshape(()), alpha=scale * steps)
            self._count += steps

    def take(self) -> float | None:
        """The mean, or None if there was no loss. It then starts again."""
        total, count = self.state()
        self._total, self._count = 0.0, 0
        return total / count if count else None

    def state(self) -> tuple[float, int]:
        """The arguments that would make it again."""
        return float(self._total), self._count
