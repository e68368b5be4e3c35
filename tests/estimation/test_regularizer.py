import copy
import io
from itertools import product

import lightning
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from omegaconf import OmegaConf
from torch.nn import functional

from automodel import Regularizer
from automodel.estimation import fusion
from tests.reference import Reference
from tests.toys import assert_identical, blobs, network, sgd

VARIANTS = [
    dict(zip(("penalty", "per", "rule"), values, strict=True))
    for values in product(["l1", "l2"], ["weight", "tensor", "model"], ["adam", "mean"])
]
variants = pytest.mark.parametrize("variant", VARIANTS, ids=lambda variant: "-".join(variant.values()))


def loss(model, seed, scale=1.0):
    inputs, labels = blobs(8, seed).tensors
    return scale * functional.cross_entropy(model(inputs.to(next(model.parameters()).dtype)), labels)


def train(model, am, optimizer, steps, scale=1.0):
    for step in steps:
        optimizer.zero_grad()
        loss(model, step, scale).backward()
        am.step(lambda step=step: loss(model, 1000 + step, scale))
        optimizer.step()


@variants
@pytest.mark.parametrize(("every", "block_size", "floor"), [(1, 1 << 17, 0.0), (3, 7, 0.0), (1, 7, 0.3)])
def test_each_step_equals_the_reference(variant, every, block_size, floor, monkeypatch):
    monkeypatch.setattr(fusion, "BLOCK_SIZE", block_size)
    follow_the_reference(network().double(), {**variant, "every": every, "floor": floor})


def follow_the_reference(model, options):
    weights, optimizer = list(model.parameters()), sgd(model.parameters())
    options = {**options, "lr": 0.05, "window": 20, "epoch_steps": 6}
    am, reference = Regularizer(weights, **options), Reference(**options)
    largest = 0.0
    for step in range(28):
        am.lr_scale = 1 / (1 + step)
        future = torch.autograd.grad(loss(model, 1000 + step), weights)
        optimizer.zero_grad()
        loss(model, step).backward()
        expected = reference.step(weights, [weight.grad.clone() for weight in weights], future, am.lr_scale)
        am.step(lambda step=step: loss(model, 1000 + step))
        strengths = [strength.expand_as(weight) for strength, weight in zip(am.strengths(), weights, strict=True)]
        torch.testing.assert_close([weight.grad for weight in weights], expected, rtol=1e-9, atol=1e-13)
        torch.testing.assert_close(strengths, reference.strengths(weights), rtol=1e-9, atol=1e-13)
        largest = max(largest, *(float(strength.max()) for strength in strengths))
        optimizer.step()
    assert largest > 0


@pytest.mark.parametrize("options", [{"rule": "adam", "lr": 0.5, "betas": (0.9, 0.99)}, {"rule": "mean", "window": 40}])
def test_each_mean_reaches_the_closed_form(options):
    cases = [(1, 2, 1), (-1, -2, -1), (2, 0.5, 0.5), (-2, -0.5, -0.5), (1, -1, 0), (-0.5, 2, 0)]
    current, future, exact = torch.tensor(cases, dtype=torch.float64).T
    theta = current.clone().requires_grad_()
    am, optimizer = Regularizer([theta], every=1, **options), torch.optim.SGD([theta], lr=0.1)
    for step in range(1500):
        am.lr_scale = min(1.0, 2 - step / 750)
        optimizer.param_groups[0]["lr"] = 0.1 * am.lr_scale**2
        optimizer.zero_grad()
        ((theta - current) ** 2 / 2).sum().backward()
        am.step(lambda: ((theta - future) ** 2 / 2).sum())
        optimizer.step()
    assert theta.tolist() == pytest.approx(exact.tolist(), abs=0.03)


@variants
def test_scaling_the_loss_under_adam_changes_only_the_unit_of_the_strengths(variant):
    results = []
    for scale in (1.0, 1000.0):
        torch.manual_seed(0)
        model = network().double()
        am = Regularizer(model.parameters(), every=2, epoch_steps=5, **variant)
        train(model, am, torch.optim.Adam(model.parameters(), 0.01, eps=1e-14), range(40), scale)
        results.append((model.state_dict(), [strength / scale for strength in am.strengths()]))
    torch.testing.assert_close(*results, rtol=1e-3, atol=1e-6)


def test_the_derived_learning_rate_follows_its_formula():
    theta = torch.ones(5, dtype=torch.float64, requires_grad=True)
    am = Regularizer([theta], every=1, total_steps=40_000)
    reference = Reference(lr=0.0)
    for step in range(6):
        gap = torch.randn(5, dtype=torch.float64)
        noise = (sum(reference.nu.values()) / 5 / (1 - 0.9999 ** max(step, 1))) ** 0.5 / 2
        reference.lr = 8000 * noise / 40_000
        theta.grad = torch.zeros_like(theta)
        am.step(lambda gap=gap: gap @ theta)
        reference.step([theta], [0 * gap], [gap])
    assert am.strengths()[0].max() > 0
    torch.testing.assert_close(am.strengths(), reference.strengths([theta]), rtol=1e-9, atol=0)


@pytest.mark.parametrize(
    ("criterion", "options", "height"),
    [(functional.mse_loss, {}, 0), (functional.binary_cross_entropy_with_logits, {}, 0),
     (functional.binary_cross_entropy_with_logits, {"floor": 1}, 1),
     (functional.mse_loss, {"floor": 3}, 3), (functional.mse_loss, {"floor": 1, "epoch_steps": None}, 0)],
)  # fmt: skip
def test_the_floor_is_the_one_given_whatever_the_loss(criterion, options, height):
    theta, target = torch.full((50,), 0.5, requires_grad=True), torch.rand(50)
    (gap,) = torch.autograd.grad(criterion(theta, target), theta)
    am, theta.grad = Regularizer([theta], **{"epoch_steps": 16, **options}), torch.zeros(50)
    am.step(lambda: criterion(theta, target))
    torch.testing.assert_close(am.strengths()[0], height * gap.square().mean().sqrt().expand(50) / 4)


def test_the_closure_runs_only_on_steps_that_update():
    model, called = network(), []
    am = Regularizer(model.parameters(), every=3)
    for step in range(7):
        loss(model, step).backward()
        am.step(lambda step=step: called.append(step) or loss(model, 9))
    assert called == [0, 3, 6]


@variants
def test_a_saved_state_continues_exactly(variant):
    model = network()
    am = Regularizer(model.parameters(), every=2, epoch_steps=5, **variant)
    train(model, am, sgd(model.parameters()), range(5))
    twin, file = copy.deepcopy(model), io.BytesIO()
    torch.save(am.state_dict(), file)
    restored = Regularizer(twin.parameters(), every=2, epoch_steps=5, **variant)
    restored.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for net, regularizer in ((model, am), (twin, restored)):
        train(net, regularizer, sgd(net.parameters()), range(5, 12))
    assert_identical((model.state_dict(), am.strengths()), (twin.state_dict(), restored.strengths()))


def test_a_state_from_other_settings_or_a_newer_version_is_refused():
    state = Regularizer(network().parameters()).state_dict()
    with pytest.raises(ValueError, match="penalty='l1'"):
        Regularizer(network().parameters(), penalty="l2").load_state_dict(state)
    with pytest.raises(ValueError, match="shapes"):
        Regularizer(network(5).parameters()).load_state_dict(state)
    with pytest.raises(ValueError, match="Upgrade"):
        Regularizer(network().parameters()).load_state_dict({**state, "version": 99})


@pytest.mark.parametrize(
    ("dtype", "expected"),
    [(torch.bfloat16, torch.float32), (torch.float16, torch.float32), (torch.float64, torch.float64)],
)
def test_it_works_in_place_in_at_least_the_parameters_precision(dtype, expected):
    model = network()
    am = Regularizer(model.parameters(), every=1, lr=0.1)
    am.strengths()
    loss(model.to(dtype), 0).backward()
    addresses = [parameter.grad.data_ptr() for parameter in model.parameters()]
    am.step(lambda: loss(model, 1))
    assert [parameter.grad.data_ptr() for parameter in model.parameters()] == addresses
    assert {strength.dtype for strength in am.strengths()} == {expected}


@variants
@pytest.mark.parametrize("bad", [torch.inf, torch.nan])
def test_an_overflow_leaves_the_state_alone(variant, bad):
    model = network()
    am = Regularizer(model.parameters(), every=1, floor=1, epoch_steps=5, **variant)
    train(model, am, sgd(model.parameters()), range(4))
    before = am.state_dict()["states"]
    am.step(lambda: loss(model, 0) + bad * model[0].bias.sum())
    assert_identical(am.state_dict()["states"], before)


@given(st.sampled_from(VARIANTS), st.integers(1, 4), st.floats(1e-6, 1e6), st.integers(0, 99))
def test_strengths_stay_finite_and_non_negative(variant, every, scale, seed):
    torch.manual_seed(seed)
    model = network()
    torch.nn.init.zeros_(model[2].weight)
    am = Regularizer(model.parameters(), every=every, **variant)
    train(model, am, torch.optim.Adam(model.parameters()), range(9), scale)
    assert all(strength.isfinite().all() and (strength >= 0).all() for strength in am.strengths())


@pytest.mark.parametrize(
    "options",
    [{"penalty": "l3"}, {"per": "layer"}, {"rule": "sgd"}, {"every": 0}, {"every": 1.5}, {"lr": -1}, {"lr": torch.nan},
     {"betas": (1, 0.9)}, {"betas": 0.9}, {"window": 0}, {"initial_strength": -1}, {"total_steps": 0}],
)  # fmt: skip
def test_a_bad_argument_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Regularizer(network().parameters(), **options)


def test_misuse_is_explained():
    model = network()
    with pytest.raises(ValueError, match="no parameters"):
        Regularizer([])
    with pytest.raises(ValueError, match=r"model\.parameters"):
        Regularizer(model.named_parameters())
    am = Regularizer(model.parameters())
    with pytest.raises(ValueError, match="backward"):
        am.step(lambda: loss(model, 0))
    loss(model, 0).backward()
    with pytest.raises(ValueError, match="scalar tensor"):
        am.step(lambda: loss(model, 0).item())
    with pytest.raises(ValueError, match="leave its parameters out"):
        Regularizer([*model.parameters(), torch.nn.LazyLinear(2).weight]).step(lambda: loss(model, 0))


def test_betas_may_come_from_a_config():
    follow_the_reference(network().double(), {"betas": OmegaConf.create([0.9, 0.999]), "every": 1})


@pytest.mark.parametrize(("penalty", "expected"), [("l1", [0.5, -0.5, 0]), ("l2", [2.0, -1.0, 0])])
def test_a_penalty_toward_the_start_has_its_closed_form_and_resumes(penalty, expected):
    theta = torch.tensor([-5.0, 5.0, 1.0], requires_grad=True)
    options = {"penalty": penalty, "toward": "start", "lr": 0, "initial_strength": 0.5}
    state = Regularizer([theta], **options).state_dict()
    theta.data += torch.tensor([2.0, -1.0, 0.0])
    am, theta.grad = Regularizer([theta], **options), torch.zeros(3)
    am.load_state_dict(state)
    am.step(theta.sum)
    assert theta.grad.tolist() == expected
    with pytest.raises(ValueError, match="toward='start'"):
        Regularizer([theta], penalty=penalty).load_state_dict(state)


@pytest.mark.parametrize("read", [lambda table: table[:2], lambda table: functional.embedding(torch.arange(2), table)])
def test_the_unread_rows_of_a_lookup_table_get_no_penalty(read):
    table = torch.ones(4, 3, requires_grad=True)
    read(table).sum().backward()
    Regularizer([table], lr=0, initial_strength=0.5).step(lambda: read(table).sum())
    assert table.grad[:, 0].tolist() == [1.5, 1.5, 0, 0]


def scaled_run(scale, unscale_first=False, tell=True):
    torch.manual_seed(0)
    model, scaler = network(), torch.amp.GradScaler("cpu", init_scale=scale, enabled=scale > 1)
    am, optimizer = Regularizer(model.parameters(), every=1), sgd(model.parameters())
    for step in range(6):
        optimizer.zero_grad()
        scaler.scale(loss(model, step)).backward()
        if unscale_first:
            scaler.unscale_(optimizer)
        am.step(lambda step=step: loss(model, 1000 + step), scaler=scaler if tell else None)
        scaler.step(optimizer)
        scaler.update()
    return model.state_dict(), am.strengths()


@pytest.mark.parametrize(("unscale_first", "tell"), [(False, True), (True, True), (True, False)])
def test_a_grad_scaler_changes_nothing(unscale_first, tell):
    assert_identical(scaled_run(65536.0, unscale_first, tell), scaled_run(1.0))


@pytest.mark.parametrize("scale", [128.0, 65536.0])
def test_a_forgotten_scaler_is_noticed(scale):
    with pytest.raises(ValueError, match="scaler=scaler"):
        scaled_run(scale, tell=False)


def test_a_scaler_that_has_unscaled_only_another_optimizer_is_noticed():
    model, scaler = network(), torch.amp.GradScaler("cpu")
    scaler.scale(loss(model, 0)).backward()
    scaler.unscale_(sgd(model[0].parameters()))
    with pytest.raises(ValueError, match="several optimizers"):
        Regularizer(model[2].parameters()).step(lambda: loss(model, 1), scaler=scaler)


def test_fabric_in_mixed_precision():
    fabric, model = lightning.Fabric(accelerator="cpu", precision="bf16-mixed"), network()
    model, optimizer = fabric.setup(model, sgd(model.parameters()))
    am = Regularizer(model.parameters(), every=1)
    for step in range(4):
        optimizer.zero_grad()
        fabric.backward(loss(model, step))
        am.step(lambda step=step: loss(model, 1000 + step))
        optimizer.step()
    assert am.strengths()[0].max() > 0
    with pytest.raises(RuntimeError, match=r"fabric\.backward"):
        loss(model, 0).backward()
