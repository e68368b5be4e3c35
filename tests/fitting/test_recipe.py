"""A trial is the final fit on fewer rows."""

import copy
import logging
from dataclasses import replace

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from torch.optim import SGD, AdamW, lr_scheduler

from automodel import AMCallback, AMDataModule
from automodel.fitting.loop import Fit
from automodel.fitting.recipe import Recipe
from automodel.fitting.rows import read_rows
from automodel.fitting.runtime.placement import Placement, TorchSettings
from automodel.fitting.tasks import make_task
from tests.toys import Host, blobs, network, trainer


def one_cycle(module):
    matrices, biases = ([item for item in module.parameters() if item.ndim == ndim] for ndim in (2, 1))
    optimizer = AdamW([{"params": matrices}, {"params": biases, "weight_decay": 0}], weight_decay=0.3, betas=(0.8, 0.9))
    scheduler = lr_scheduler.OneCycleLR(optimizer, [0.05, 0.01], module.trainer.estimated_stepping_batches)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


def by_epoch(module):
    optimizer = SGD(module.parameters(), 0.1, 0.8, nesterov=True)
    return [optimizer], [lr_scheduler.StepLR(optimizer, 1, 0.5)]


def on_plateau(module):
    optimizer = SGD(module.parameters(), 0.07)
    scheduler = {"scheduler": lr_scheduler.ReduceLROnPlateau(optimizer), "monitor": "absent", "strict": False}
    return {"optimizer": optimizer, "lr_scheduler": scheduler}


class Configured(Host):
    def __init__(self, configure):
        super().__init__()
        self.configure = configure

    def configure_optimizers(self):
        return self.configure(self)


def quick(**options):
    return AMDataModule(blobs(), network, batch_size=8, multiples=[0.3], rounds=1, **options)


@pytest.mark.filterwarnings("ignore:The optimizer also applies weight decay")
@pytest.mark.parametrize(
    ("configure", "options"),
    [
        (one_cycle, {}),
        (by_epoch, {"precision": "64-true", "accumulate_grad_batches": 2}),
        (by_epoch, {"gradient_clip_val": 0.1}),
        (by_epoch, {"precision": "bf16-mixed"}),
    ],
)
def test_on_the_same_batches_a_trial_ends_where_the_trainer_does(fits, monkeypatch, configure, options):
    seen, module = [], Configured(configure)
    model = copy.deepcopy(module.net)

    class Recorder(Callback):
        def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
            seen.append(batch)

    trainer(AMCallback(every=2), Recorder(), max_epochs=4, **options).fit(module, datamodule=quick())
    trial, steps = fits[0], 24 // options.get("accumulate_grad_batches", 1)
    assert trial.recipe.steps == 4 * (3 // trial.recipe.accumulated)
    monkeypatch.setattr("automodel.fitting.loop.indexed_batches", lambda *_: iter(seen))
    whole = replace(trial, current=np.arange(48), future=np.arange(48), recipe=replace(trial.recipe, steps=steps))
    fit = Fit(model, make_task("classification"), read_rows(blobs(), "rows"), whole)
    assert list(fit.run()) == [1]
    tolerance = 5e-3 if "bf16" in options.get("precision", "") else 1e-5
    torch.testing.assert_close(model.state_dict(), module.net.state_dict(), atol=tolerance, rtol=0)


def test_an_optimizer_that_the_module_keeps_is_not_moved_by_being_read():
    module = Configured(lambda module: kept)
    kept = by_epoch(module)
    trainer(max_epochs=3).fit(module, datamodule=quick())
    assert kept[0][0].param_groups[0]["lr"] == pytest.approx(0.1 / 8)


class BuiltLate(Host):
    def setup(self, stage):
        self.rate = 0.1

    def configure_optimizers(self):
        return SGD(self.parameters(), self.rate)


@pytest.mark.filterwarnings("ignore:ReduceLROnPlateau conditioned")
@pytest.mark.parametrize(
    ("make", "early", "said"),
    [
        (lambda: Configured(on_plateau), False, "cannot follow ReduceLROnPlateau, and keep a constant"),
        (BuiltLate, False, "cannot copy the module's optimizer"),
        (Host, True, "held before this fit began, with SGD"),
    ],
)
def test_what_trials_use_in_place_of_the_modules_own_is_said_once(caplog, make, early, said):
    data = quick(imputer={"epochs": 1})
    if early:
        data.setup("fit")
    with caplog.at_level(logging.WARNING):
        for _ in range(2):
            trainer(max_epochs=1).fit(make(), datamodule=data)
    assert caplog.text.count(said) == 1


@pytest.mark.parametrize(("steps", "expected"), [(100, 50), (2000, 600), (32_000, 2000)])
def test_a_trial_keeps_the_epochs_while_it_can_afford_them(steps, expected):
    assert Recipe(steps, 10).on_fewer(500, 1000).steps == expected


def test_a_worker_takes_on_deterministic_mode_and_tf32_and_puts_its_own_back(monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    before = TorchSettings.current()
    asked = replace(before, deterministic=True, matmul_precision="high", cudnn={**before.cudnn, "benchmark": True})
    with replace(Placement.here(torch.device("cpu"), 1), settings=asked).entered():
        assert torch.are_deterministic_algorithms_enabled()
        assert torch.backends.cuda.matmul.allow_tf32
        assert torch.backends.cudnn.benchmark
    assert TorchSettings.current() == before
