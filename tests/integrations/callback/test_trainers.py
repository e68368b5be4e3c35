"""Under each kind of Trainer, the callback must do what a plain loop with the reference step does."""

import copy
from itertools import cycle

import lightning.pytorch as L
import pytest
import pytorch_lightning
import torch
import yaml
from lightning.pytorch import callbacks
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.tuner import Tuner
from pytorch_lightning.cli import LightningCLI as OldCLI
from torch.optim import lr_scheduler

from automodel import AMCallback, AMDataModule
from tests.reference import Reference
from tests.toys import QUIET, Host, HostSteps, assert_identical, assert_learned, blobs, loader, network, sgd, trainer

OPTIONS = {"every": 1, "lr": 0.05}


def by_hand(window=1, clip=None, lr_scales=(1.0, 1.0), **options):
    module, reference = Host().double(), Reference(**{**OPTIONS, **options})
    weights, optimizer = [module.net[0].weight, module.net[2].weight], module.configure_optimizers()
    batches, future = list(loader()), cycle(loader(40, seed=1))

    def loss(part):
        return sum(module.training_step((x.double(), y), 0) for x, y in part) / window

    for lr_scale in lr_scales:
        optimizer.param_groups[0]["lr"] = 0.1 * lr_scale
        for start in range(0, len(batches), window):
            part = batches[start : start + window]
            optimizer.zero_grad()
            loss(part).backward()
            ahead = torch.autograd.grad(loss([next(future) for _ in part]), weights) if reference.due else None
            grads = reference.step(weights, [weight.grad for weight in weights], ahead, lr_scale)
            for weight, grad in zip(weights, grads, strict=True):
                weight.grad = grad
            if clip:
                torch.nn.utils.clip_grad_norm_(module.parameters(), clip)
            optimizer.step()
    return list(module.parameters()), reference.strengths(weights)


def fitted(module=None, options=None, **trainer_options):
    module, callback = module or Host(), AMCallback(loader(40, seed=1), **{**OPTIONS, **(options or {})})
    trainer(callback, **trainer_options).fit(module, loader())
    return list(module.parameters()), list(callback.strengths().values())


def assert_agree(actual, expected, tolerance=1e-9):
    for ours, theirs in zip(actual, expected, strict=True):
        ours, theirs = (torch.cat([x.detach().double().flatten() for x in side]) for side in (ours, theirs))
        assert (ours - theirs).norm() < tolerance * theirs.norm()


@pytest.mark.parametrize(("window", "clip", "every"), [(1, None, 1), (1, 0.2, 3), (4, None, 1), (2, 0.2, 2)])
def test_accumulation_and_clipping(window, clip, every):
    actual = fitted(
        options={"every": every}, precision="64-true", accumulate_grad_batches=window, gradient_clip_val=clip
    )
    assert_agree(actual, by_hand(window, clip, every=every))


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true"])
def test_bfloat16(precision):
    class Watching(Host):
        def training_step(self, batch, batch_idx):
            dtypes.add(self.net(batch[0]).dtype)
            return super().training_step(batch, batch_idx)

    dtypes = set()
    weights, strengths = fitted(Watching(), precision=precision)
    assert dtypes == {torch.bfloat16}
    assert {strength.dtype for strength in strengths} == {torch.float32}
    assert_agree((weights, strengths), by_hand(), tolerance=0.1)


def half_precision(scale=256.0):
    return [MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=scale))]


@pytest.mark.parametrize("fused", [False, True])
def test_float16_with_a_scaler(fused):
    module = Host(optimizer=lambda parameters: torch.optim.SGD(parameters, lr=0.1, momentum=0.9, fused=fused))
    assert_agree(fitted(module, plugins=half_precision(), accumulate_grad_batches=2), by_hand(2), tolerance=0.02)


@pytest.mark.parametrize("fused", [False, True])
def test_an_overflow_leaves_the_strengths_and_their_moments_alone(fused):
    module, callback = (
        Host(optimizer=lambda parameters: torch.optim.Adam(parameters, fused=fused)),
        AMCallback(**OPTIONS),
    )
    trainer(callback, plugins=half_precision(2.0**60), max_epochs=1).fit(module, loader())
    states = callback.state_dict()["regularizer"]["states"].values()
    assert [float(tensor.abs().sum()) for state in states for tensor in state] == [0] * 8
    assert_identical(module.state_dict(), Host().state_dict())


@pytest.mark.parametrize("kind", ["scheduler", "by hand"])
def test_the_strengths_learning_rate_follows_the_schedule(kind):
    class Scheduled(Host):
        def configure_optimizers(self):
            optimizer = sgd(self.parameters())
            return [optimizer], [lr_scheduler.LambdaLR(optimizer, lambda epoch: [0.5, 1, 0.25, 0][epoch])]

    class Lowered(Host):
        def on_train_epoch_start(self):
            self.trainer.optimizers[0].param_groups[0]["lr"] = [0.1, 0.05, 0.01][self.current_epoch]

    module, scales = (Scheduled(), (0.5, 1, 0.25)) if kind == "scheduler" else (Lowered(), (1, 0.5, 0.1))
    assert_agree(fitted(module, precision="64-true", max_epochs=3), by_hand(lr_scales=scales))


def test_the_other_import_name():
    module = type("Old", (HostSteps, pytorch_lightning.LightningModule), {})()
    assert_agree(fitted(module, api=pytorch_lightning, precision="64-true"), by_hand())


@pytest.mark.parametrize("api", [L, pytorch_lightning])
def test_a_users_module_gets_the_imputed_future_through_its_own_transfer_hook(api):
    class Own(HostSteps, api.LightningModule):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            seen.append(batch[1])
            return batch

    seen, callback = [], AMCallback(every=1)
    data = AMDataModule(blobs(), network, batch_size=8, future="imputed", multiples=[1], imputer={"epochs": 2})
    trainer(callback, api=api, max_epochs=1).fit(Own(), datamodule=data)
    assert_identical(seen[1::2], [labels for _, labels in data.future_dataloader()])
    assert_learned(callback.strengths())


class Validated(Host):
    def __init__(self):
        super().__init__(lambda: torch.nn.Sequential(torch.nn.BatchNorm1d(4), network()))
        self.lr, self.batch_size = 0.1, 8

    def train_dataloader(self):
        return loader(96, batch_size=self.batch_size)

    def val_dataloader(self):
        return loader(seed=2)

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", self.training_step(batch, batch_idx))

    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), self.lr, momentum=0.9)
        return [optimizer], [lr_scheduler.StepLR(optimizer, 1, 0.8)]


@pytest.mark.parametrize(
    "options",
    [{}, {"reload_dataloaders_every_n_epochs": 1}, {"accumulate_grad_batches": 5}, {"precision": "64-true"}],
    ids=lambda options: next(iter(options), "default"),
)
@pytest.mark.parametrize("future", [None, loader(40, seed=1, shuffle=True)], ids=["second pass", "given"])
def test_a_run_resumed_after_an_epoch_equals_an_unbroken_one(tmp_path, options, future):
    def run(folder, checkpoint=None):
        module, callback = Validated(), AMCallback(future, every=5, floor=0)
        if "precision" in options:
            module.double()  # Lightning loads a checkpoint before it converts the module, which would round it.
        torch.manual_seed(1 if checkpoint else 0)
        saver = callbacks.ModelCheckpoint(tmp_path / folder, "{epoch}", save_top_k=-1)
        fitter = trainer(callback, saver, max_epochs=5, enable_checkpointing=True, **options)
        fitter.fit(module, ckpt_path=checkpoint, weights_only=True)
        return module.state_dict(), callback.strengths()

    unbroken = run("a")
    assert_learned(unbroken[1])
    assert_identical(run("b", tmp_path / "a" / "epoch=1.ckpt"), unbroken)


def test_a_resume_in_mid_epoch_keeps_the_strengths(tmp_path):
    first, second = AMCallback(every=1), AMCallback(every=1, lr=0)
    saver = callbacks.ModelCheckpoint(tmp_path, "mid", every_n_train_steps=9)
    trainer(first, saver, max_steps=9, enable_checkpointing=True).fit(Host(), loader())
    fitter = trainer(second)
    with pytest.warns(UserWarning, match="before the epoch ended"):
        fitter.fit(Host(), loader(), ckpt_path=tmp_path / "mid.ckpt")
    assert second.state_dict()["regularizer"]["steps"] == fitter.global_step == 12
    assert_learned(first.strengths())
    assert_identical(second.strengths(), first.strengths())


def test_checkpoints_load_with_and_without_the_callback(tmp_path):
    module, callback = Validated(), AMCallback(floor=0)
    for name, present in (("without", []), ("with", [callback])):
        fitter = trainer(*present)
        fitter.fit(module)
        fitter.save_checkpoint(tmp_path / name)
    assert b"automodel" not in (tmp_path / "with").read_bytes()
    assert_identical(
        Validated.load_from_checkpoint(tmp_path / "with", weights_only=True).state_dict(), module.state_dict()
    )
    with pytest.warns(UserWarning, match="AMCallback"):
        trainer(max_epochs=3).fit(Validated(), ckpt_path=tmp_path / "with", weights_only=True)

    added, reader, kept = AMCallback(floor=0), AMCallback(), Validated()
    trainer(added, max_epochs=4).fit(Validated(), ckpt_path=tmp_path / "without")
    assert_learned(added.strengths())
    trainer(reader).validate(kept, ckpt_path=tmp_path / "with", verbose=False)
    assert_identical(reader.strengths(), callback.strengths())
    with pytest.raises(ValueError, match="penalty='l1'"):
        trainer(AMCallback(penalty="l2"), max_epochs=3).fit(Validated(), ckpt_path=tmp_path / "with")


@pytest.mark.parametrize(
    "make",
    [
        lambda: callbacks.EarlyStopping("val_loss"),
        lambda: callbacks.StochasticWeightAveraging(0.01, swa_epoch_start=2, annealing_epochs=1, device="cpu"),
        lambda: callbacks.EMAWeightAveraging(decay=0.9),
        lambda: callbacks.GradientAccumulationScheduler({1: 2, 2: 5}),
        lambda: callbacks.ModelPruning(
            "l1_unstructured", amount=0.1, parameter_names=["weight"], make_pruning_permanent=False
        ),
        lambda: callbacks.LearningRateFinder(num_training_steps=30, max_lr=0.1),
        lambda: callbacks.BatchSizeFinder(max_trials=2, init_val=4),
    ],
    ids=["early stopping", "swa", "ema", "accumulation", "pruning", "lr finder", "batch size finder"],
)
def test_lightnings_own_callbacks(make):
    def run(*present):
        module = Validated()
        trainer(*present, make(), max_epochs=4).fit(module)
        return module.state_dict()

    learning = AMCallback(every=1, floor=0)
    run(learning)
    assert_learned(learning.strengths())
    assert_identical(run(AMCallback(every=1, lr=0)), run())


def test_a_state_that_is_loaded_in_the_middle_of_a_fit_is_taken_up():
    class LateFinder(callbacks.LearningRateFinder):
        """As in Lightning's manual. It stores a checkpoint, tries some rates, and loads it again."""

        def on_fit_start(self, trainer, pl_module):
            pass

        def on_train_epoch_start(self, trainer, pl_module):
            if trainer.current_epoch == 1:
                self.lr_find(trainer, pl_module)

    fitter = trainer(callback := AMCallback(floor=0), LateFinder(num_training_steps=30, max_lr=0.1), max_epochs=3)
    fitter.fit(Validated())
    assert callback.state_dict()["regularizer"]["steps"] == fitter.global_step > 12


def test_the_tuner_leaves_nothing_behind():
    results = []
    for tune in (False, True):
        module, callback = Validated(), AMCallback(floor=0)
        fitter = trainer(callback)
        if tune:
            Tuner(fitter).lr_find(module, num_training=20, update_attr=False)
        fitter.fit(module)
        results.append(callback.strengths())
    assert_identical(*results)


@pytest.mark.parametrize(
    "options",
    [{"overfit_batches": 3}, {"overfit_batches": 1}, {"fast_dev_run": 3}, {"limit_train_batches": 1},
     {"barebones": True}, {"max_epochs": -1, "max_steps": 9}, {"val_check_interval": 2}, {"detect_anomaly": True},
     {"logger": True}],
    ids=str,
)  # fmt: skip
def test_trainer_flags(options):
    callback = AMCallback(**OPTIONS)
    trainer(callback, **options).fit(Validated())
    assert_learned(callback.strengths())


def test_a_second_fit_goes_on_with_the_same_module_and_starts_afresh_with_another():
    callback, module = AMCallback(), Host()
    for host, steps in ((module, 12), (module, 24), (Host(), 12)):
        trainer(callback).fit(host, loader())
        assert callback.state_dict()["regularizer"]["steps"] == steps
    assert_identical(copy.deepcopy(callback).strengths(), callback.strengths())


def test_a_second_fit_without_the_datamodule_goes_on_as_it_would_from_a_stored_state():
    callback, module, restored = AMCallback(every=1), Host(), AMCallback(every=1)
    data = AMDataModule(blobs(), network, batch_size=8, multiples=[1], imputer={"epochs": 2})
    trainer(callback, max_epochs=1).fit(module, datamodule=data)
    restored.load_state_dict(callback.state_dict())
    for going_on in (restored, callback):
        host = module if going_on is callback else Host()
        host.load_state_dict(module.state_dict())
        trainer(going_on, max_epochs=1).fit(host, loader())
    assert_identical(callback.strengths(), restored.strengths())


@pytest.mark.parametrize("change", ["copied", "resized", "removed"])
def test_a_second_fit_starts_afresh_where_the_strengths_no_longer_fit(change):
    callback, module, copies = AMCallback(), Host(), []
    copier = L.callbacks.LambdaCallback(on_train_batch_end=lambda *_: copies.append(copy.deepcopy(callback)))
    trainer(callback, copier, max_steps=2).fit(module, loader())
    if change == "copied":
        callback, module = copies[-1], Host()
    elif change == "resized":  # in place, as `resize_token_embeddings` does
        module.zero_grad()
        module.net[2].weight.data, module.net[2].bias = torch.ones(5, 6), None
    else:
        del module.net[2]
    trainer(callback, max_steps=1).fit(module, loader())
    assert callback.state_dict()["regularizer"]["steps"] == 1


def last_layer(name, parameter):
    return name == "net.1.2.weight"


class OldModule(HostSteps, pytorch_lightning.LightningModule):
    def __init__(self):
        super().__init__(lambda: torch.nn.Sequential(torch.nn.Identity(), network()))

    def train_dataloader(self):
        return loader()


@pytest.mark.parametrize(("cli", "module"), [(LightningCLI, Validated), (OldCLI, OldModule)])
def test_lightning_cli_from_yaml(tmp_path, monkeypatch, cli, module):
    arguments = {"penalty": "l2", "lr": 0.01, "betas": [0.9, 0.99], "params": f"{__name__}.last_layer"}
    entry = {"class_path": "automodel.AMCallback", "init_args": arguments}
    (tmp_path / "fit.yaml").write_text(yaml.safe_dump({"trainer": {**QUIET, "max_epochs": 2, "callbacks": [entry]}}))
    monkeypatch.setattr("sys.argv", ["main.py", "fit", "--config", "fit.yaml"])
    strengths = cli(module, seed_everything_default=False).trainer.callbacks[0].strengths()
    assert list(strengths) == ["net.1.2.weight"]
    assert_learned(strengths)
