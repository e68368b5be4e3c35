import logging

import pytest
import torch

from automodel import Regularizer
from automodel.estimation import fusion
from tests.estimation.test_regularizer import follow_the_reference, loss
from tests.toys import assert_identical, network


@pytest.fixture
def calls(monkeypatch):
    """Makes every run and tensor large enough to fuse, and lists the kernels that ran compiled."""
    ran, compiled = [], fusion._compiled

    def spy(kernel, *signature):
        found = compiled(kernel, *signature)
        if found is not None:
            ran.append(kernel.__name__)
        return found

    compiled.cache_clear()
    monkeypatch.setattr(fusion, "_compiled", spy)
    monkeypatch.setattr(fusion, "WORTH_COMPILING", 0)
    monkeypatch.setattr(fusion, "SMALLEST_FUSED", 2)
    yield ran
    compiled.cache_clear()


def test_the_fused_step_equals_the_reference_and_survives_an_overflow(calls):
    follow_the_reference(network().double(), {"every": 2, "floor": 0.3})
    follow_the_reference(network().double(), {"every": 2, "penalty": "l2", "per": "model"})
    if not calls:
        pytest.skip("torch.compile has no C++ compiler here")
    assert set(calls) == {"squared_gap", "update_each", "shared_statistics", "_add_each", "_add_shared"}

    model = network().double()
    am = Regularizer(model.parameters(), every=2, lr=0.05, initial_strength=0.1)
    am.strengths()
    before = am.state_dict()["states"]
    loss(model, 0).backward()
    am.step(lambda: loss(model, 1) * torch.inf)
    assert_identical(am.state_dict()["states"], before)


def test_without_a_compiler_it_falls_back_quietly(calls, monkeypatch, caplog, recwarn):
    def broken(*args):
        raise RuntimeError("no compiler")

    monkeypatch.setattr(torch, "compile", lambda *args, **options: broken)
    with caplog.at_level(logging.INFO):
        follow_the_reference(network().double(), {"every": 2})
    assert not [*calls, *caplog.records, *recwarn]


@pytest.mark.parametrize(("total_steps", "compiles"), [(None, False), (2_000, False), (50_000, True)])
def test_only_a_long_run_compiles(monkeypatch, total_steps, compiles):
    asked = []
    monkeypatch.setattr(fusion, "_compiled", lambda *signature: asked.append(signature))
    weight = torch.ones(400, 784, requires_grad=True)
    weight.sum().backward()
    Regularizer([weight], total_steps=total_steps).step(weight.square().sum)
    assert bool(asked) == compiles


def test_flattening_keeps_elements_paired_or_declines():
    weight = torch.randn(4, 3, 2, 2).to(memory_format=torch.channels_last)
    first, second = fusion._flattened([weight, 2 * weight])
    assert_identical(2 * first, second)
    assert first.data_ptr() == weight.data_ptr()
    assert fusion._flattened([weight, weight.contiguous()]) is None
