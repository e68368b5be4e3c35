import math

import numpy as np
import pytest
import torch
from torch.nn import functional

from automodel.estimation.learner import PenaltyLearner
from automodel.estimation.options import Options
from automodel.estimators.tabular.networks import Design, NetworkOptions, race_networks
from automodel.estimators.tabular.training import BatchedTrainer, RowStream, Schedule
from automodel.models.ensemble.network import Networks
from tests.estimators.tabular.problems import problem_of, target_of, waves

MULTIPLES = [0.0, 0.5, 0.0, 2.0]
ROWS, BATCH, STEPS = 64, 16, 20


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
    """With torch's Adam, and the floor of the learner that every other network in the package uses."""
    arrays = {name: array[member].clone() for name, array in untrained(outputs).arrays().items() if member < len(array)}
    trained = {name: array.requires_grad_() for name, array in arrays.items() if array.is_floating_point()}
    optimizer, rows = torch.optim.Adam(trained.values(), betas=(0.9, 0.95)), stream(member)
    penalised = [array for name, array in trained.items() if "weight" in name]
    learner = PenaltyLearner(penalised, Options(schedule.penalty, "tensor", lr=0), epoch_steps=ROWS // BATCH)
    learner.multiple, learner.paired, learner.floor_height = MULTIPLES[member], True, 1.0
    for step, batch in enumerate(rows.take(STEPS * BATCH).reshape(STEPS, BATCH)):
        optimizer.param_groups[0]["lr"] = schedule.lr_at(step)
        optimizer.zero_grad()
        scores = one_network(arrays, inputs[batch])
        if outputs == 1:
            (functional.mse_loss(scores[:, 0], targets[batch]) / 2).backward()
        else:
            functional.cross_entropy(scores, targets[batch]).backward()
        learner.finish_step([array.grad.clone() for array in penalised] if learner.wants_future else None)
        optimizer.step()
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
    assert all(array.is_meta for array in [*trainer.networks.arrays().values(), *trainer.strengths().values()])


@pytest.mark.parametrize(("outputs", "penalty", "kept"), [(1, "l1", [1, 2, 3]), (3, "l2", [0, 1]), (2, "l1", [2, 3])])
def test_each_member_ends_as_if_trained_alone_though_others_are_dropped(outputs, penalty, kept):
    inputs, targets = map(torch.tensor, waves(100, outputs))
    targets, schedule = targets.float() if outputs == 1 else targets, Schedule(STEPS, BATCH, 0.01, 0.0, penalty)
    trainer = batched(inputs, torch.tensor(target_of(outputs).columns(targets.numpy())).float(), schedule)
    trainer.train_until(9)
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
    entries = race_networks(problem, NetworkOptions(width=16, epochs=120, multiples=(0.0, 1.5)))
    best = min(entries, key=lambda design: entries[design].candidate.losses.mean())
    assert (best.multiple > 0) == penalised
    assert entries[best].candidate.losses.mean() < (1.1 if noise else 0.02)
    assert all(strength > 0 for strength in entries[Design(False, 1.5)].strengths.values())


def test_a_design_that_is_clearly_behind_stops_at_the_cut(monkeypatch):
    kept, keep = [], BatchedTrainer.keep
    monkeypatch.setattr(BatchedTrainer, "keep", lambda self, members: (kept.extend(members), keep(self, members)))
    inputs = np.random.default_rng(0).integers(2, size=(256, 3))
    race_networks(problem_of(inputs, inputs @ [1.0, -1, 0]), NetworkOptions(width=8, epochs=160, multiples=(50.0, 0.0)))
    assert kept == [2, 3]
