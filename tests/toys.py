"""Small models, data and trainers for the tests."""

import lightning.pytorch as L
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


def trainer(*callbacks, api=L, **options):
    return api.Trainer(callbacks=list(callbacks), **{**QUIET, "max_epochs": 2, **options})


def blobs(rows=48, seed=0):
    """Three classes in four dimensions."""
    generator = torch.Generator().manual_seed(seed)
    labels = torch.arange(rows) % 3
    return TensorDataset(torch.randn(rows, 4, generator=generator) + 3 * torch.eye(3, 4)[labels], labels)


def line(rows=96, seed=0, unit=1.0):
    """y = 2·x₀ + 5 + N(0, 0.25), times `unit`."""
    generator = torch.Generator().manual_seed(seed)
    inputs = torch.randn(rows, 4, generator=generator)
    return TensorDataset(inputs, unit * (2 * inputs[:, 0] + 5 + 0.5 * torch.randn(rows, generator=generator)))


def loader(rows=48, seed=0, batch_size=8, **options):
    return DataLoader(blobs(rows, seed), batch_size, **options)


def network(outputs=3):
    return nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, outputs))


def regressor():
    return network(outputs=1)


def sgd(parameters):
    return torch.optim.SGD(parameters, lr=0.1, momentum=0.9)


class HostSteps:
    """An ordinary module that knows nothing of this package."""

    def __init__(self, make_net=network, optimizer=sgd):
        super().__init__()
        torch.manual_seed(0)
        self.net, self.make_optimizer = make_net(), optimizer

    def training_step(self, batch, batch_idx):
        inputs, labels = batch
        return functional.cross_entropy(self.net(inputs), labels)

    def configure_optimizers(self):
        return self.make_optimizer(self.parameters())


class Host(HostSteps, L.LightningModule):
    pass


def assert_identical(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def assert_learned(strengths):
    """Each λ has left zero by more than rounding, is still below the gradients' own scale, and differs by weight."""
    assert strengths
    for name, value in strengths.items():
        assert value.min() >= 0, name
        assert 1e-6 < value.max() < 1, name
        assert value.numel() == 1 or len(value.unique()) > 2, name
