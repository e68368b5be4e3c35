import math

import numpy as np
import pytest
import torch
from torch.nn import functional

from automodel import InputError
from automodel.estimation.floor import next_floor
from automodel.estimation.penalties import DIRECTIONS
from automodel.estimators.tabular import training
from automodel.estimators.tabular.networks import Design, NetworkOptions, designs_for, race_networks
from automodel.estimators.tabular.training import BatchedTrainer, RowStream, Schedule
from automodel.models.ensemble.network import Networks
from tests.estimators.tabular.problems import problem_of, target_of, waves

MULTIPLES = [0.0, 0.5, 0.0, 2.0]
ROWS, BATCH, STEPS = 64, 16, 10


def untrained(outputs):
    return Networks.random(4, 2, 4, torch.tensor([0, 2]), 6, outputs, seed=0)


def stream(member):
    return RowStream(np.arange(member * 8, member * 8 + ROWS), np.ones(ROWS), seed=member)


def one_network(arrays, inputs):
    """What a member is meant to compute, written without a batch axis."""
    hidden = functional.linear(inputs * arrays["input_scale"], arrays["weight0"], arrays["bias0"][:, 0])
    if "embedding_columns" in arrays:
        numbers = inputs[:, arrays["embedding_columns"], None]
        angles = 2 * math.pi * (numbers * arrays["embedding_frequency"][..., 0] + arrays["embedding_phase"][..., 0])
        embeddings = torch.einsum("rcw,cew->rce", angles.cos(), arrays["embedding_mix"]).flatten(1)
        hidden = hidden + embeddings @ arrays["embedding_weight"].T
    for layer in (1, 2, 3):
        hidden = functional.linear(functional.silu(hidden), arrays[f"weight{layer}"], arrays[f"bias{layer}"][:, 0])
    return hidden


def fitted_alone(member, inputs, targets, outputs, schedule):
    """With torch's losses and its Adam, and with Muon's step worked out from the singular values."""
    arrays = {name: array[member].clone() for name, array in untrained(outputs).arrays().items() if member < len(array)}
    trained = {name: array.requires_grad_() for name, array in arrays.items() if array.is_floating_point()}
    momenta = {name: torch.zeros_like(trained[name]) for name in training.MATRICES & trained.keys()}
    adam = torch.optim.Adam([array for name, array in trained.items() if name not in momenta], betas=(0.9, 0.95))
    floors = {name: torch.zeros(()) for name in trained if "weight" in name} | {"input_scale": torch.zeros(1, 4)}
    for step, batch in enumerate(stream(member).take(STEPS * BATCH).reshape(STEPS, BATCH)):
        lr = adam.param_groups[0]["lr"] = schedule.lr_at(step)
        scores = one_network(arrays, inputs[batch])
        if outputs == 1:
            (functional.mse_loss(scores[:, 0], targets[batch]) / 2).backward()
        else:
            functional.cross_entropy(scores, targets[batch]).backward()
        with torch.no_grad():
            for name, floor in floors.items():
                gradient, direction = trained[name].grad, DIRECTIONS[schedule.penalty](trained[name])
                height, total = (training.COLUMN_HEIGHT, torch.clone) if name == "input_scale" else (1, torch.sum)
                if step % training.FLOOR_EVERY == 0:
                    squares = 2 * total(gradient**2), total(direction**2)
                    floors[name] = next_floor(floor, *squares, BATCH / ROWS, step // training.FLOOR_EVERY)
                gradient += MULTIPLES[member] * height * floor * direction
            adam.step()
            for name, momentum in momenta.items():
                matrix = trained[name]
                left, sizes, right = torch.linalg.svd(matrix.grad.lerp(momentum.lerp_(matrix.grad, 0.1), 0.9), False)
                sizes = sizes / sizes.norm()
                for linear, cubic, quintic in training.FLATTENING:
                    sizes = linear * sizes + cubic * sizes**3 + quintic * sizes**5
                matrix *= 1 - lr * training.DECAY
                matrix -= lr * training.MATRIX_STEP * max(matrix.shape) ** 0.5 * (left * sizes) @ right
        for array in trained.values():
            array.grad = None
    return one_network(arrays, inputs).detach()


def batched(inputs, columns, schedule):
    networks, activate = untrained(columns.shape[1]), target_of(columns.shape[1]).activate
    return BatchedTrainer(networks, inputs, columns, activate, list(map(stream, range(4))), MULTIPLES, schedule, seed=0)


@pytest.mark.parametrize("outputs", [1, 3])
def test_the_networks_train_on_their_device_and_never_wait(outputs):
    # Meta tensors are as strict as fake ones, and autograd runs on them.
    inputs, columns = torch.empty(100, 4, device="meta"), torch.empty(100, outputs, device="meta")
    trainer = batched(inputs, columns, Schedule(4, 5, 0.01, 0.1, "l1"))
    trainer.train_until(2)
    trainer.keep(torch.tensor([1, 2]))
    trainer.train_until(4)
    assert all(array.is_meta for array in [*trainer.networks.arrays().values(), *trainer.strengths.values()])


@pytest.mark.parametrize(("outputs", "penalty", "kept"), [(1, "l1", [1, 2, 3]), (3, "l2", [0, 1]), (2, "l1", [2, 3])])
def test_each_member_ends_as_if_trained_alone_though_others_are_dropped(outputs, penalty, kept):
    inputs, targets = map(torch.tensor, waves(100, outputs))
    targets, schedule = targets.float() if outputs == 1 else targets, Schedule(STEPS, BATCH, 0.01, 0.0, penalty)
    trainer = batched(inputs, torch.tensor(target_of(outputs).columns(targets.numpy())).float(), schedule)
    trainer.train_until(5)
    trainer.keep(torch.tensor(kept))
    trainer.train_until(STEPS)
    for place, member in enumerate(kept):
        expected = fitted_alone(member, inputs, targets, outputs, schedule)
        torch.testing.assert_close(trainer.networks.select(torch.tensor([place]))(inputs), expected, atol=1e-4, rtol=0)


def test_rows_come_as_often_as_their_weights_say():
    weights = np.array([9.0, 1, 1, 4, 0.5, 3.5])
    assert np.bincount(RowStream(np.arange(1, 6), np.ones(5), 0).take(15)).tolist() == [0, 3, 3, 3, 3, 3]
    counts = np.bincount(RowStream(np.arange(1, 6), weights[1:], 0).take(10_000))
    np.testing.assert_allclose(counts / 1000, [0, *weights[1:]], rtol=0.08)


@pytest.mark.parametrize(("noise", "penalised"), [(0.0, False), (1.5, True)])
def test_the_folds_want_a_penalty_for_a_noisy_target_and_none_for_a_clean_one(noise, penalised):
    inputs, target = waves(256, noise=noise, columns=12 if noise else 2)
    problem = problem_of(inputs, target / target.std())
    entries = race_networks(problem, NetworkOptions(width=16, epochs=80), designs_for(problem, (0, 0.6)))
    best = min(entries, key=lambda design: entries[design].candidate.losses.mean())
    assert (best.multiple > 0) == penalised
    assert entries[best].candidate.losses.mean() < (1.1 if noise else 0.02)
    assert all(strength > 0 for strength in entries[Design(False, 0.6)].strengths.values())


def test_a_design_that_is_clearly_behind_stops_at_the_cut(monkeypatch):
    kept, keep = [], BatchedTrainer.keep
    monkeypatch.setattr(BatchedTrainer, "keep", lambda self, members: (kept.extend(members), keep(self, members)))
    inputs = np.random.default_rng(0).integers(2, size=(256, 3))
    problem = problem_of(inputs, inputs @ [1.0, -1, 0])
    race_networks(problem, NetworkOptions(width=8, epochs=160), [Design(False, 50.0), Design(False, 0.0)])
    assert kept == [2, 3]


def test_the_penalty_switches_idle_columns_off():
    inputs, target = waves(4000, noise=0.3, columns=20)
    (entry,) = race_networks(problem_of(inputs, target), NetworkOptions(width=16), [Design(False, 0.3)]).values()
    scales = entry.candidate.finish().input_scale.abs().mean(dim=(0, 1))
    assert scales[:2].min() > 10 * scales[2:].median()


@pytest.mark.parametrize("multiples", [[], 0.3, [-1], ["much"]])
def test_bad_multiples_are_named(multiples):
    with pytest.raises(InputError, match="multiples"):
        NetworkOptions(multiples=multiples)
