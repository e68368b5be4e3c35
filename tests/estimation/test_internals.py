"""If one of these fails after an upgrade, mend the function that it names in automodel/estimation/internals.py."""

import re
from pathlib import Path

import lightning.pytorch as L
import pytest
import torch
from lightning.fabric import wrappers
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities import CombinedLoader
from torch import nn

from automodel.estimation import internals
from tests.toys import Host, loader, sgd, trainer


def test_training_loader_combination_mode_and_before_batch_transfer():
    class Data(L.LightningDataModule):
        def train_dataloader(self):
            return CombinedLoader([loader(), loader()], "min_size")

        def on_before_batch_transfer(self, batch, dataloader_idx):
            return batch[0]

    fitter, module = trainer(max_steps=1), Host()
    fitter.fit(module, Data())
    assert internals.combination_mode(internals.training_loader(fitter)) == "min_size"
    assert internals.before_batch_transfer(module, ["first", "second"]) == "first"


def test_averages_models():
    assert [internals.averages_models(DDPStrategy(model_averaging_period=n)) for n in (None, 4)] == [False, True]


def test_inside_fabric_backward():
    with internals.inside_fabric_backward():
        wrappers._backward_hook(True)
    with pytest.raises(RuntimeError):
        wrappers._backward_hook(True)


def test_has_unscaled():
    weight, scaler = torch.ones(1, requires_grad=True), torch.amp.GradScaler("cpu")
    scaler.scale(weight).backward()
    assert not internals.has_unscaled(scaler)
    scaler.unscale_(sgd([weight]))
    assert internals.has_unscaled(scaler)


def test_own_buffers_own_parameters_and_write_count():
    layer = nn.BatchNorm1d(2)
    assert internals.own_parameters(layer)["weight"] is layer.weight
    buffer = internals.own_buffers(layer)["running_mean"]
    before = internals.write_count(buffer)
    layer.running_mean.add_(1)
    assert internals.write_count(buffer) > before


def test_loader_with():
    original = loader(num_workers=1, persistent_workers=True)
    assert iter(original) is iter(original)
    assert iter(internals.loader_with(original)) is not iter(original)


def test_no_other_module_of_the_step_reaches_for_a_private_name():
    root = Path(internals.__file__).parents[1]
    others = ["integrations/huggingface.py", *(f"fitting/{name}.py" for name in ("parameters", "schedule", "traces"))]
    for path in [
        *root.glob("estimation/*.py"),
        *root.glob("integrations/lightning/callback/*.py"),
        *map(root.joinpath, others),
    ]:
        if path.name != "internals.py":
            assert not re.findall(
                r"(?<!\bself)(?<!super\(\))\._[a-z]\w*|attr\(.*\"_[a-z]\w*", path.read_text(encoding="utf-8")
            ), path
