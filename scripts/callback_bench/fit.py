"""One fit of a project. The baselines run in a plain loop, which takes the Trainer's steps in half the time."""

from itertools import islice
from typing import Any

import lightning.pytorch as L
import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

from automodel import AMCallback
from automodel.fitting.parameters import is_matrix
from scripts.callback_bench.tasks import Project, Rows
from scripts.process import QUIET


class Host(L.LightningModule):
    """AdamW under a cosine, with decay on the matrices alone."""

    def __init__(self, project: Project, seed: int, decay: float = 0.0) -> None:
        super().__init__()
        torch.manual_seed(seed)
        self.net, self.project, self.decay = project.model(), project, decay

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        if self.project.error == "rmse":
            return functional.mse_loss(outputs, targets)
        return functional.cross_entropy(outputs, targets.flatten())

    def training_step(self, batch: Rows) -> Tensor:
        return self.loss(self.net(batch[0]), batch[1])

    def validation_step(self, batch: Rows) -> None:
        self.log("val_loss", self.training_step(batch))

    def configure_optimizers(self) -> Any:
        project, named = self.project, [item for item in self.named_parameters() if item[1].requires_grad]
        groups = [
            {"params": [item[1] for item in named if is_matrix(*item) == decayed], "weight_decay": self.decay * decayed}
            for decayed in (True, False)
        ]
        optimizer = torch.optim.AdamW(groups, project.lr, fused=True)
        steps = project.epochs * (len(project.train[0]) // project.batch_size)
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    @torch.no_grad()
    def scores(self) -> dict[str, float]:
        """The test error and loss, and the validation loss."""
        project, net = self.project, self.net.eval()
        outputs, targets = torch.cat([net(part) for part in project.test[0].split(250)]), project.test[1]
        loss = float(self.loss(outputs, targets))
        error = loss**0.5 if project.error == "rmse" else loss
        if project.error == "share":
            error = float((outputs.argmax(dim=1) != targets).float().mean())
        return {"error": error, "loss": loss, "validation": float(self.training_step(project.validation))}


class _Batches(TensorDataset):
    def __getitems__(self, rows: list[int]) -> Any:
        return self[torch.tensor(rows)]


def loader(rows: Rows, batch_size: int, seed: int | None = None) -> DataLoader[Any]:
    """Shuffled if there is a seed, and alike for every method."""
    generator = torch.Generator().manual_seed(seed or 0)
    shuffle = seed is not None
    return DataLoader(_Batches(*rows), batch_size, shuffle, collate_fn=tuple, drop_last=shuffle, generator=generator)


def with_decay(project: Project, seed: int, decay: float) -> dict[str, float]:
    """Plain training, if `decay` is 0."""
    host, batches = Host(project, seed, decay), loader(project.train, project.batch_size, seed)
    config = host.configure_optimizers()
    for _ in range(project.epochs):
        for batch in islice(batches, len(batches)):  # As a Trainer, which never lets the sampler finish.
            config["optimizer"].zero_grad()
            host.training_step(batch).backward()
            config["optimizer"].step()
            config["lr_scheduler"]["scheduler"].step()
    return host.scores()


def with_callback(project: Project, seed: int, validate: bool, **options: Any) -> dict[str, Any]:
    """Under a real Trainer. Without `validate`, the validation rows are simply left out."""
    host, callback = Host(project, seed), AMCallback(**options)
    trainer = L.Trainer(
        accelerator="cpu", max_epochs=project.epochs, callbacks=[callback], num_sanity_val_steps=0, **QUIET
    )
    validation = loader(project.validation, len(project.validation[0])) if validate else None
    trainer.fit(host, loader(project.train, project.batch_size, seed), validation)
    return {**host.scores(), "multiple": callback.multiple}
