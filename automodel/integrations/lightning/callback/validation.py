"""The two curves that steer the penalty: a validation figure, found among those logged, and the training loss."""

import math
import re
import warnings
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from automodel.errors import InputError, unknown

RETURNED_LOSS = "the loss that validation_step returns"

_VALIDATION = {"val", "valid", "validation", "eval", "dev"}
_NEGATED = {"neg", "negative"}  # or it is about negative examples, so the name does not tell the direction
_NOT_A_FIGURE = {"train", "training", "test", "step", "best", "runtime", "std", *_NEGATED}
_NOT_A_FIGURE |= {"kl", "kld", "reg", "aux", "penalty", "commit", "commitment", "vq"}  # These rise in a healthy run.
_LOSSES = {"loss", "nll"}
_ERRORS = {"mse", "rmse", "mae", "mape", "smape", "error", "err", "perplexity", "ppl", "wer", "cer", "ce"}
_ERRORS |= {"brier", "crps", "ece", "fid", "lpips"}
_SCORES = {"acc", "accuracy", "auc", "auroc", "f1", "r2", "iou", "miou", "dice", "map", "ap", "precision", "recall"}
_SCORES |= {"score", "bleu", "rouge", "psnr", "ssim", "mcc", "ndcg", "correlation", "pearson", "spearman", "reward"}


def _words(name: str) -> set[str]:
    """Those of "val/top1Acc5" are val, top, acc, and the same with their digits."""
    # Cut in two ways, for "mIoU" and for "BinaryAUROC".
    cuts = (re.sub(rf"(?<=[a-z0-9])(?={start})", " ", name) for start in ("[A-Z][a-z]", "[A-Z]"))
    spaced = " ".join(cuts).lower()
    return {*re.findall(r"[a-z0-9]+", spaced), *re.findall(r"[a-z]+", spaced)}


def find_figure(
    names: Collection[str], from_validation: Collection[str] = (), watched: Collection[str] = ()
) -> str | None:
    """The validation loss among the logged names, or else an error or a score. A total's name is the shortest.

    Where there is none of these, or only the parts of a loss, it is a figure that the project has `watched` itself.
    """
    ordered = sorted(names, key=lambda name: ("total" not in _words(name), len(name), name))
    validated = [name for name in ordered if _words(name) & _VALIDATION or name in from_validation]
    usable = [name for name in validated if not _words(name) & _NOT_A_FIGURE]
    found = next((name for kind in (_LOSSES, _ERRORS, _SCORES) for name in usable if _words(name) & kind), None)
    if found is None or (is_loss(found) and _is_part(found, filter(is_loss, usable))):
        return next((name for name in validated if name in watched), found)
    return found


def _is_part(name: str, losses: Iterable[str]) -> bool:
    """The names of a whole loss's parts only add words to its own."""
    own = set(filter(str.isalpha, _words(name))) - _VALIDATION - _LOSSES
    return "total" not in own and not all(own <= _words(other) for other in losses)


def is_loss(name: str | None) -> bool:
    """Whether a figure's name calls it a loss."""
    return name is not None and bool(_words(name) & _LOSSES)


def is_a_logged_score(value: float, figures: Mapping[str, Any]) -> bool:
    """Whether what a step returns is an accuracy, say, and no loss. The two means weigh the batches differently."""
    scores = (float(figure) for name, figure in figures.items() if _mode_by_name(name) == "max")
    return any(math.isclose(value, score, rel_tol=0.05) for score in scores)


def read_figure(figures: Mapping[str, Any], name: str, mode: str | None, hint: str | None = None) -> float:
    """The figure, turned so that lower is better. A score becomes its distance from 1, as accuracy becomes error.

    `hint` is the mode that picks the best checkpoint. It counts for less than the name, being often a wrong default.
    """
    if name not in figures:
        raise InputError(
            unknown("monitor", name, figures) if figures else f"monitor={name!r} is not logged. Log it in validation."
        )
    mode = mode or _mode_by_name(name) or hint
    if mode is None:
        warnings.warn(
            f"The name {name!r} does not tell which way it improves, so the penalty is steered as if lower were "
            "better. Pass mode='min' or mode='max' beside monitor.",
            stacklevel=1,
        )
    value = float(figures[name])
    return 1 - value if mode == "max" else value


def _mode_by_name(name: str) -> str | None:
    words = _words(name)
    if words & _NEGATED:
        return None
    return "min" if words & (_LOSSES | _ERRORS) else "max" if words & _SCORES else None


def watched_modes(watchers: Iterable[Any]) -> dict[str, str]:
    """The mode of each figure that an `EarlyStopping` or a `ModelCheckpoint` among these watches."""
    return {item.monitor: item.mode for item in watchers if getattr(item, "monitor", None) and hasattr(item, "mode")}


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
