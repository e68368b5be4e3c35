"""Fake CUDA tensors raise on a stray CPU tensor and on any read of a value, which on a real GPU is a wait."""

import multiprocessing
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from automodel import AMDataModule, AMModule, Regularizer
from automodel.estimation.learner import PenaltyLearner
from automodel.estimation.options import Options
from automodel.networks.rows import Rows, model_inputs
from automodel.networks.runtime.placement import Placement
from automodel.networks.tasks import make_task
from tests.estimation.test_regularizer import variants
from tests.toys import assert_learned, blobs, network, trainer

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
