"""The benchmark's ways to train that the package does not have."""

from typing import Any

import lightning.pytorch as L
import torch
from torch import Tensor, nn
from torch.nn import functional

from automodel.fitting.parameters import is_matrix
from automodel.fitting.regularizers import Clock
from automodel.fitting.regularizers.augmentation import Generation
from automodel.integrations.lightning.plain_module import PlainModule
from automodel.seeds import derive_seed


class OwnModule(PlainModule):
    """Stands for a user's module. With `decay` it trains by AdamW, and with `generation` on augmented inputs."""

    def __init__(self, model: nn.Module, task: str, decay: float | None, generation: Generation | None = None) -> None:
        super().__init__(model, task, **({} if decay is None else {"lr": 3e-3}))
        self.decay, self.generation = decay, generation

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        inputs, targets = batch
        if self.generation is not None:
            progress = self.global_step / self.trainer.estimated_stepping_batches
            inputs = self.generation.apply(inputs, derive_seed(self.global_step), Clock(progress).fading)
        return super().training_step((inputs, targets))

    def configure_optimizers(self) -> Any:
        config: Any = super().configure_optimizers()
        if self.decay is None:
            return config
        groups = [
            {"params": [item for name, item in self.named_parameters() if is_matrix(name, item) == decayed]}
            | {"weight_decay": self.decay * decayed}
            for decayed in (True, False)
        ]
        optimizer = torch.optim.AdamW(groups, self.hparams["lr"], fused=True)
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, config["lr_scheduler"]["scheduler"].lr_lambdas[0])
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


class EarlyLearning(OwnModule):
    """Early-learning regularisation (Liu, Niles-Weed, Razavian and Fernandez-Granda, 2020).

    Each row keeps a running mean t of the model's own probabilities p, and the loss adds strength · log(1 − p·t),
    which holds the model to what it learned before it began to memorise. A batch's targets are its rows' places.
    """

    MOMENTUM = 0.7

    def __init__(self, model: nn.Module, decay: float | None, labels: Tensor, strength: float) -> None:
        super().__init__(model, "classification", decay)
        self.labels, self.strength = labels, strength
        self.remembered = torch.zeros(len(labels), int(labels.max()) + 1)

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        logits, rows = self(batch[0]), batch[1]
        probabilities = logits.softmax(dim=1)
        self.remembered[rows] = probabilities.detach().lerp(self.remembered[rows], self.MOMENTUM)
        agreement = (probabilities * self.remembered[rows]).sum(dim=1).clamp(max=1 - 1e-4)
        return functional.cross_entropy(logits, self.labels[rows]) + self.strength * torch.log1p(-agreement).mean()


class Constraint(L.Callback):
    """Constrained Parameter Regularization (Franke et al. 2024), which bounds each tensor at its norm after `share`
    of the run. Version 0.2 of `pytorch-cpr` is the last that works beside any optimizer."""

    def __init__(self, share: float) -> None:
        self.share = share

    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        from pytorch_cpr import CPR

        matrices = [item for name, item in pl_module.named_parameters() if is_matrix(name, item)]
        holder = torch.optim.SGD([{"params": matrices, "apply_cpr": True}])
        self.constraint = CPR(holder, kappa_init_param=round(self.share * trainer.estimated_stepping_batches))

    def on_train_batch_end(self, *args: Any) -> None:
        self.constraint.apply_cpr(self.constraint.param_groups[0])
