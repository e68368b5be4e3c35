"""Each epoch's losses, kept in the checkpoint so that a resumed run has them all."""

from typing import Any

import lightning.pytorch as L
import pandas as pd

NAMES = {"train_loss": "training", "val_loss": "validation"}


class History(L.Callback):
    """Keeps each epoch's losses for the report, across a resumed run too."""

    def __init__(self) -> None:
        self._epochs: dict[int, dict[str, float]] = {}

    def on_train_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        metrics = trainer.callback_metrics
        if losses := {name: float(metrics[key]) for key, name in NAMES.items() if key in metrics}:
            self._epochs[trainer.current_epoch + 1] = losses

    def table(self) -> pd.DataFrame:
        return pd.DataFrame.from_dict(self._epochs, orient="index").rename_axis("epoch")

    def state_dict(self) -> dict[str, Any]:
        return {"epochs": self._epochs}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._epochs = state_dict["epochs"]
