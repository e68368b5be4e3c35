"""An ordinary fine-tuning project: ResNet-18 on 400 Fashion-MNIST images, with and without the one line."""

import argparse

import lightning as L
import timm
import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.data import DataLoader, Subset
from torchmetrics.classification import MulticlassAccuracy

from automodel import AMCallback
from automodel.data.builtin import idx_images


class Classifier(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.net = timm.create_model("resnet18.a1_in1k", pretrained=True, in_chans=1, num_classes=10)
        self.accuracy = MulticlassAccuracy(10, average="micro")

    def forward(self, images: Tensor) -> Tensor:
        return self.net(functional.interpolate(images, size=64, mode="bilinear"))

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        loss = functional.cross_entropy(self(batch[0]), batch[1])
        self.log("train_loss", loss, prog_bar=True)
        return loss

    def test_step(self, batch: list[Tensor], batch_idx: int) -> None:
        logits = self(batch[0])
        self.accuracy(logits, batch[1])
        self.log_dict({"accuracy": self.accuracy, "loss": functional.cross_entropy(logits, batch[1])})

    def configure_optimizers(self) -> tuple[list[torch.optim.Optimizer], list[torch.optim.lr_scheduler.LRScheduler]]:
        optimizer = torch.optim.Adam(self.parameters(), lr=1e-3)
        return [optimizer], [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_epochs)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--root", help="the folder that holds Fashion-MNIST; by default it is downloaded")
    arguments = parser.parse_args()
    data = idx_images("fashion", arguments.root).subsample(400, arguments.seed)

    for callbacks in ([], [AMCallback()]):
        L.seed_everything(arguments.seed)
        model = Classifier()
        trainer = L.Trainer(max_epochs=8, callbacks=callbacks, logger=False, enable_checkpointing=False)
        trainer.fit(model, DataLoader(data.train, batch_size=32, shuffle=True, drop_last=True))
        scores = trainer.test(model, DataLoader(Subset(data.test, range(2000)), batch_size=100), verbose=False)
        print("With AMCallback:" if callbacks else "Without:", scores[0])
