import random
from collections import Counter, deque
from pathlib import Path

import lightning.pytorch as L
import numpy as np
import pandas as pd
import pytest
import pytorch_lightning
import torch
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, Dataset
from torchmetrics import Accuracy, CatMetric, F1Score, MetricCollection, Precision

from automodel import AMCallback
from automodel.fitting.traces import LARGE, ChangeWatcher
from tests.processes import Program, starts_programs
from tests.toys import Host, HostSteps, assert_identical, assert_learned, blobs, loader, trainer


class Jittered(Dataset):
    """Draws on all three global generators."""

    rows = blobs()

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, index):
        inputs, label = self.rows[index]
        return inputs + 0.1 * (torch.randn(4) + random.random() + np.random.rand()), label


def stateful_network():
    first = nn.utils.parametrizations.spectral_norm(nn.Linear(4, 6))
    return nn.Sequential(first, nn.BatchNorm1d(6), nn.ReLU(), nn.Dropout(0.3), nn.Linear(6, 3))


class BusySteps(HostSteps):
    def __init__(self):
        super().__init__(stateful_network)
        self.accuracy, self.losses = Accuracy("multiclass", num_classes=3), CatMetric()
        self.grouped = MetricCollection(
            [kind("multiclass", num_classes=3, average="macro") for kind in (F1Score, Precision)]
        )
        self.rows_seen, self.outputs, self.history = 0, [], []

    def training_step(self, batch, batch_idx):
        inputs, labels = batch
        logits = self.net(inputs + 0.01 * np.random.rand() * random.random())
        loss = functional.cross_entropy(logits, labels)
        self.accuracy(logits, labels)
        self.losses.update(loss.detach())
        self.grouped.update(logits, labels)
        self.rows_seen += len(labels)
        self.outputs.append(logits.detach())
        self.log("loss", loss, on_step=True, on_epoch=True)
        self.log_dict({"accuracy": self.accuracy}, on_step=True, on_epoch=True)
        return {"loss": loss, "logits": logits.detach()}

    def on_train_batch_end(self, *args):
        self.history.append([dict(self.trainer.callback_metrics), self.accuracy.tp.clone(), self.accuracy.update_count])


def observe(api, callbacks, own_generator, **options):
    module = type("Busy", (BusySteps, api.LightningModule), {})()
    random.seed(0)
    np.random.seed(0)
    generator = torch.Generator().manual_seed(3)
    data = DataLoader(Jittered(), 8, shuffle=True, generator=generator if own_generator else None)
    fitter = trainer(*callbacks(generator), api=api, max_epochs=3, **options)
    fitter.fit(module, data)
    return {
        "weights and buffers": module.state_dict(),
        "logged": [module.history, fitter.logged_metrics],
        "metrics": [module.losses.compute(), module.grouped.compute()],
        "attributes": [module.rows_seen, module.outputs],
        "random": [torch.get_rng_state(), generator.get_state(), random.random(), np.random.rand()],
        "global_step": fitter.global_step,
    }


@pytest.mark.parametrize(
    ("api", "own_generator", "options"),
    [(L, False, {}), (L, True, {"accumulate_grad_batches": 4}), (L, False, {"precision": "bf16-mixed"}),
     (pytorch_lightning, False, {})],
)  # fmt: skip
def test_with_zero_strength_the_run_is_the_same_bit_for_bit(api, own_generator, options):
    without = observe(api, lambda generator: [], own_generator, **options)
    assert_identical(observe(api, lambda generator: [AMCallback(lr=0, every=1)], own_generator, **options), without)
    learning = observe(api, lambda generator: [AMCallback(lr=0.1, every=1)], own_generator, **options)
    assert not torch.equal(
        learning["weights and buffers"]["net.4.weight"], without["weights and buffers"]["net.4.weight"]
    )


def test_a_future_that_shares_the_training_generator_leaves_it_alone():
    def callbacks(generator):
        return [AMCallback(loader(shuffle=True, generator=generator), lr=0, every=1)]

    assert_identical(observe(L, callbacks, True), observe(L, lambda generator: [], True))


def test_loss_fn_keeps_training_step_from_seeing_the_future():
    calls = []

    class Counting(Host):
        def training_step(self, batch, batch_idx):
            calls.append(batch_idx)
            return super().training_step(batch, batch_idx)

    callback = AMCallback(loss_fn=lambda module, batch: functional.cross_entropy(module.net(batch[0]), batch[1]))
    trainer(callback, max_epochs=3).fit(Counting(), loader())
    assert calls == list(range(6)) * 3
    assert_learned(callback.strengths())


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_summaries_reach_the_users_logger_under_am(tmp_path, precision):
    class Logging(Host):
        def training_step(self, batch, batch_idx):
            self.log("loss", loss := super().training_step(batch, batch_idx))
            return loss

    logger = CSVLogger(tmp_path)
    trainer(AMCallback(every=1), logger=logger, log_every_n_steps=1, precision=precision).fit(Logging(), loader())
    table = pd.read_csv(f"{logger.log_dir}/metrics.csv").groupby("step").first()
    assert set(table) == {"epoch", "loss", "am/current_loss", "am/future_loss", "am/gradient_gap"} | {
        f"am/{kind}/net.{layer}.weight" for kind in ("strength_mean", "share_at_zero") for layer in (0, 2)
    }
    np.testing.assert_allclose(table["am/current_loss"], table["loss"], rtol=1e-6)
    assert (table["am/gradient_gap"] > 0).all()


def test_at_most_three_numbers_per_weight_are_kept_between_steps():
    def numbers(value, seen):
        if id(value) in seen:
            return 0
        seen.add(id(value))
        if isinstance(value, torch.Tensor):
            return value.numel()
        if type(value).__module__.startswith("automodel"):
            value = vars(value)
        items = value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else []
        return sum(numbers(item, seen) for item in items)

    class Census(L.Callback):
        def on_train_batch_end(self, trainer, module, *args):
            counts.add(numbers(callback, set(map(id, module.parameters()))))

    for rule, per_weight in (("adam", 3), ("mean", 1)):
        callback, counts = AMCallback(every=1, rule=rule), set()
        trainer(callback, Census()).fit(Host(), loader())
        assert counts == {per_weight * (4 * 6 + 6 * 3) + 2}  # and a floor for each tensor


@starts_programs
@pytest.mark.parametrize("name", ["lightning.pytorch", "pytorch_lightning"])
def test_importing_it_leaves_lightnings_messages_with_the_users_logger(name):
    Path("program.py").write_text(
        "import sys; assert not {'lightning', 'pytorch_lightning', 'automodel'} & sys.modules.keys(); "
        f"import {name}; from automodel import AMCallback; "
        "from lightning_utilities.core.rank_zero import log; print(log.name)"
    )
    status, output, errors = Program("program.py").finish()
    assert status == 0, errors
    assert output.startswith(name)


class Meter:
    def __init__(self):
        self.total, self.recent = 0.0, []


class Keeping(Host):
    """Keeps state as MoCo, BYOL and hand-written meters do."""

    def __init__(self):
        super().__init__()
        self.teacher = nn.ParameterList(torch.zeros(size) for size in (3, LARGE, LARGE, LARGE)).requires_grad_(False)
        self.register_buffer("queue", torch.zeros(LARGE))
        self.total, self.counts, self.ids = torch.zeros(()), np.zeros(2), deque(maxlen=4)
        self.nested = {"steps": Counter(), "seen": set(), "sums": [torch.zeros(())], "metric": CatMetric()}
        self.meter, self.generator = Meter(), torch.Generator().manual_seed(0)

    def training_step(self, batch, batch_idx):
        loss = super().training_step(batch, batch_idx)
        value = loss.detach()
        with torch.no_grad():
            self.teacher[0].add_(value)
            self.teacher[1].add_(value)
            self.teacher[2].data.add_(value)
            self.teacher[3].data = self.teacher[3].data + value
            self.net[2].bias.mul_(0.9)
        self.queue[batch_idx + 1] = value
        self.total += value
        self.counts += 1
        self.ids.append(float(value))
        self.nested["steps"]["all"] += 1
        self.nested["seen"].add(float(value))
        self.nested["sums"][0].add_(torch.rand((), generator=self.generator))
        self.nested["metric"].update(value)
        self.meter.total += float(value)
        self.meter.recent.append(value)
        return super().training_step(batch, batch_idx)

    def everything(self):
        nested = {**self.nested, "seen": sorted(self.nested["seen"]), "metric": self.nested["metric"].compute()}
        return [self.state_dict(), self.total, self.counts, list(self.ids), nested, vars(self.meter)]


def test_frozen_parameters_tensors_and_containers_keep_no_trace():
    modules = [Keeping(), Keeping()]
    for module, callbacks in zip(modules, ([], [AMCallback(lr=0, every=1)]), strict=True):
        trainer(*callbacks).fit(module, loader())
    assert_identical(modules[1].everything(), modules[0].everything())


@pytest.mark.parametrize("registered", [False, True])
def test_a_step_may_handle_the_gradients_and_the_learning_rate_itself(registered):
    class Ported(Host):
        def training_step(self, batch, batch_idx):
            super().training_step(batch, batch_idx).backward()  # as adversarial training does
            self.zero_grad(set_to_none=False)
            self.optimizers().param_groups[0]["momentum"] *= 0.9
            (self.lr_schedulers() or self.scheduler).step()
            return super().training_step(batch, batch_idx)

        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 20)
            self.scheduler = None if registered else scheduler
            return [optimizer], [scheduler] * registered

    modules = [Ported(), Ported()]
    for module, callbacks in zip(modules, ([], [AMCallback(lr=0, every=1)]), strict=True):
        trainer(*callbacks, max_epochs=1).fit(module, loader())
    assert_identical(modules[1].state_dict(), modules[0].state_dict())


def test_a_large_tensor_that_only_future_steps_change_is_changed_at_most_once():
    module, watcher = nn.Module(), ChangeWatcher()
    module.register_buffer("target", torch.zeros(LARGE))
    for _ in range(3):
        watcher.before_step(module)
        with watcher.future_step(module):
            module.target += 1
    assert module.target.max() <= 1


def test_an_error_in_the_future_step_says_where_it_came_from():
    with pytest.raises(ZeroDivisionError, match="is_future_step"):
        trainer(AMCallback(loss_fn=lambda module, batch: 1 / 0)).fit(Host(), loader())
    assert not AMCallback.is_future_step()


def test_a_module_can_ask_about_the_future_step_and_large_constants_are_not_copied():
    class Asking(Host):
        def training_step(self, batch, batch_idx):
            answers.append(AMCallback.is_future_step())
            addresses.add((self.mask.data_ptr(), self.frozen.data_ptr()))
            return super().training_step(batch, batch_idx)

    answers, addresses, module = [], set(), Asking()
    module.register_buffer("mask", torch.ones(LARGE, dtype=torch.bool))
    module.register_buffer("packed", torch.ones(LARGE).to(torch.float8_e4m3fn))
    module.frozen = nn.Parameter(torch.ones(LARGE), requires_grad=False)
    trainer(AMCallback(every=1)).fit(module, loader())
    assert answers == [False, True] * 12
    assert len(addresses) == 1
