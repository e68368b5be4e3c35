"""Fake CUDA tensors raise on a stray CPU tensor and on any read of a value, which on a real GPU is a wait."""

import multiprocessing
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils.data import TensorDataset

from automodel import AMCallback, AMClassifier, AMDataModule, AMModule, Regularizer
from automodel.estimation.learner import PenaltyLearner
from automodel.estimation.options import Options
from automodel.fitting import traces
from automodel.fitting.batches import BatchServer, FutureTargets
from automodel.fitting.regularizers.augmentation import Augmentation, Generation, try_transform
from automodel.fitting.regularizers.mix import Mix
from automodel.fitting.regularizers.soft_targets import SoftTargets
from automodel.fitting.rows import Rows, model_inputs
from automodel.fitting.runtime.placement import Placement
from automodel.fitting.tasks import make_task
from tests.estimation.test_regularizer import variants
from tests.toys import Host, assert_learned, blobs, loader, network, trainer

CUDA = torch.device("cuda", 0)
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")


@pytest.fixture
def fake_cuda():
    with FakeTensorMode():
        yield


def test_fake_tensors_catch_what_these_tests_rely_on(fake_cuda):
    with pytest.raises(RuntimeError):
        torch.ones(2, device=CUDA).sum().item()
    with pytest.raises(RuntimeError):
        torch.ones(2, device=CUDA) + torch.ones(2)


@variants
def test_the_step_stays_on_the_device_and_never_waits(variant, fake_cuda):
    # Autograd's engine needs a real device, so the gradients are given.
    weights = [torch.randn(shape, device=CUDA, requires_grad=True) for shape in [(5, 4), (5,), (3, 5)]]
    am = PenaltyLearner(weights, Options(every=2, floor=1, **variant), epoch_steps=5)
    am.note_loss(weights[0])
    for step in range(3):
        for weight in weights[:2]:
            weight.grad = torch.randn_like(weight)
        am.finish_step([torch.randn_like(weights[0]), None, torch.randn_like(weights[2])] if step % 2 == 0 else None)
    assert {tensor.device for state in am.state_dict()["states"].values() for tensor in state} == {CUDA}


@pytest.mark.parametrize("options", [{}, {"toward": "start"}, {"toward": "start", "penalty": "l2", "per": "tensor"}])
def test_a_paired_step_with_a_multiple_and_an_embedding_stays_on_the_device(options, fake_cuda):
    weights = [torch.randn(5, 4, device=CUDA, requires_grad=True) for _ in range(2)]
    am = PenaltyLearner(weights, Options(**options), total_steps=100, epoch_steps=5)
    am.multiple, am.paired, am.floor_height, am.lr_scale = 0.3, True, 1.0, torch.ones((), device=CUDA)
    am.mark_tables(weights[:1])
    for _ in range(2):
        for weight in weights:
            weight.grad = torch.randn_like(weight)
        am.finish_step([torch.randn_like(weight) for weight in weights] if am.wants_future else None)
    assert {strength.device for strength in am.strengths()} == {CUDA}


@pytest.mark.parametrize("soft", [True, False])
@pytest.mark.parametrize("future", [np.full((6, 3), 1 / 3), np.zeros(6)], ids=["classes", "numbers"])
def test_generated_inputs_and_future_targets_are_served_on_the_device(future, soft, fake_cuda):
    generation, task = Generation(0.1, crop=True, mirror=True), "classification" if future.ndim == 2 else "regression"
    mix = Mix({"inputs": (Augmentation(), generation), "soft_targets": (SoftTargets(), 0.7)})
    server = BatchServer(mix, make_task(task), FutureTargets(future), soft, CUDA)
    targets = torch.zeros(4, dtype=torch.long if future.ndim == 2 else torch.float32, device=CUDA)
    served = server.serve(torch.randn(4, 1, 8, 8), targets, torch.arange(4), seed=0)
    assert {tensor.device for tensor in (served.inputs, served.targets, served.future)} == {CUDA}


def test_a_transform_is_tried_on_the_device_that_it_will_meet(monkeypatch):
    monkeypatch.setattr("automodel.fitting.regularizers.augmentation.forked_randomness", lambda *_: nullcontext())
    shift = torch.ones(4, device="meta")
    assert all(batch.is_meta for batch in try_transform(lambda batch: batch + shift, torch.zeros(2, 4), shift.device))


def test_trials_before_any_fit_take_a_gpu_if_there_is_one(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
    assert AMDataModule(blobs(), network)._imputing().imputer.placement.device == CUDA


class Reads(Callback, TorchFunctionMode):
    """Notes each time that a step from `first` on brings a tensor's values into Python."""

    NAMES = frozenset({"item", "tolist", "numpy", "cpu", "equal", "nonzero", "__bool__", "__float__", "__int__"})

    def __init__(self, first):
        TorchFunctionMode.__init__(self)
        self.first, self.seen = first, []

    def on_train_batch_start(self, trainer, *_):
        self.step = trainer.global_step
        self.__enter__()

    def on_train_batch_end(self, *_):
        self.__exit__(None, None, None)

    def __torch_function__(self, func, types, args=(), kwargs=None):
        # A sampler's seed and order are integers that never leave the host.
        if func.__name__ in self.NAMES and self.step >= self.first and args[0].dtype != torch.int64:
            self.seen.append(func.__name__)
        return func(*args, **kwargs or {})


class Validating(Host):
    def validation_step(self, batch, batch_idx):
        self.log("val_loss", float(self.current_epoch + 1))  # Ever worse, so that steering turns the penalty on.


@pytest.mark.parametrize("kind", ["alone", "steered", "whole method"])
def test_a_default_step_under_a_trainer_reads_no_value(kind, monkeypatch):
    reads = Reads(first=1)
    monkeypatch.setattr(traces, "SAMPLED_STEPS", 1)  # The first few updates look at which tensors a step changes.
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)  # Shortcuts for the CPU may read values.
    if kind == "whole method":
        inputs, truth = blobs(160).tensors
        rows = TensorDataset(inputs, torch.where(torch.arange(160) % 4 == 0, (truth + 1) % 3, truth))
        data = AMDataModule(rows, network, batch_size=8, multiples=[0.3], rounds=1)
        trainer(reads, max_epochs=6).fit(learned := AMModule(network()), datamodule=data)
    else:
        validation = loader(8, seed=1) if kind == "steered" else None
        trainer(reads, learned := AMCallback(), max_epochs=6).fit(Validating(), loader(160), validation)
    assert not reads.seen
    assert all(strength.max() > 0 for strength in learned.strengths().values())


def test_the_test_above_would_see_a_read():
    class Reading(Host):
        def training_step(self, batch, batch_idx):
            loss = super().training_step(batch, batch_idx)
            return loss if loss > 0 else None

    trainer(reads := Reads(first=0), max_steps=1).fit(Reading(), loader())
    assert reads.seen == ["__bool__"]


def test_state_loaded_on_the_cpu_moves_to_the_device(fake_cuda):
    saved = Regularizer([torch.randn(3, 2, requires_grad=True)])
    saved.strengths()
    am = Regularizer([torch.randn(3, 2, device=CUDA, requires_grad=True)])
    am.load_state_dict(saved.state_dict())
    assert am.strengths()[0].device == CUDA


@pytest.mark.parametrize(("free_bytes", "expected"), [(1 << 30, "cuda"), (100, "cpu")])
def test_data_is_kept_on_the_device_where_it_fits(fake_cuda, monkeypatch, free_bytes, expected):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (free_bytes, 1 << 30))
    rows = Rows(None, torch.randn(20, 4), torch.zeros(20, dtype=torch.long), "").on(CUDA)
    inputs, labels = rows.__getitems__([3, 1, 2])
    assert (inputs.device.type, labels.device.type) == (expected, expected)
    with torch.device(CUDA), torch.no_grad():
        model = network()
        assert make_task("classification").loss(model(model_inputs(inputs, model)), labels.to(CUDA)).device == CUDA


@needs_gpu
@pytest.mark.parametrize("precision", ["32-true", "16-mixed"])
def test_imputation_and_the_final_fit_run_on_a_gpu(precision):
    devices = set()

    def model_fn():
        model = network()
        model.register_full_backward_hook(lambda module, inputs, outputs: devices.add(outputs[0].device.type))
        return model

    data, module = AMDataModule(blobs(96), model_fn, batch_size=8), AMModule(network())
    trainer(accelerator="gpu", devices=1, precision=precision).fit(module, datamodule=data)
    assert devices == {"cuda"}
    assert next(iter(data.future_dataloader()))[0].is_cuda
    assert np.mean(data.imputation.predictions.argmax(axis=1) == data.imputation.targets) > 0.8
    assert_learned(module.strengths())


@needs_gpu
def test_the_ensemble_trains_on_a_gpu():
    inputs, labels = (part.numpy() for part in blobs(240).tensors)
    model = AMClassifier(random_state=0, device="cuda").fit(inputs[:120], labels[:120])
    assert model.score(inputs[120:], labels[120:]) > 0.9


@needs_gpu
def test_generated_inputs_are_the_same_on_a_gpu():
    images, generation = torch.rand(4, 3, 16, 12), Generation(warp=0.1, mirror=True)
    torch.testing.assert_close(generation.apply(images.cuda(), 0).cpu(), generation.apply(images, 0), atol=1e-4, rtol=0)


@needs_gpu
@variants
def test_the_step_never_waits_for_a_real_gpu(variant):
    model, inputs = network().cuda(), torch.randn(8, 4, device="cuda")
    am = Regularizer(model.parameters(), every=1, **variant)
    model(inputs).sum().backward()
    am.step(lambda: model(-inputs).square().sum())  # The first looks for a forgotten scaler.
    torch.cuda.set_sync_debug_mode("error")
    try:
        am.step(lambda: model(-inputs).square().sum())
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert all(strength.is_cuda for strength in am.strengths())


@pytest.mark.parametrize(("jobs", "first", "expected"), [(4, 0, {0, 1, 2, 3}), (2, 1, {1, 2}), (6, 0, {0, 1, 2, 3})])
def test_local_processes_spread_over_the_gpus_from_the_trainers(monkeypatch, jobs, first, expected):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    here = Placement.here(torch.device("cuda", first), jobs)
    assert here._own_device().index == first
    chosen = set()
    for number in range(7, 7 + jobs):
        monkeypatch.setattr(multiprocessing.current_process(), "name", f"LokyProcess-{number}")
        chosen.add(replace(here, process=-1)._own_device().index)
    assert chosen == expected
