"""The λ step written from the formulas in docs/method.md, one number at a time. It shares no code with the package."""

import math
from collections import defaultdict

import torch


class Reference:
    def __init__(
        self,
        penalty="l1",
        per="weight",
        rule="adam",
        every=1,
        lr=1e-3,
        betas=(0.99, 0.9999),
        window=20,
        floor=0.0,
        epoch_steps=1,
    ):
        self.penalty, self.per, self.rule, self.every = penalty, per, rule, every
        self.lr, self.betas, self.window = lr, betas, window
        self.strength, self.mu, self.nu, self.pull = (defaultdict(float) for _ in range(4))
        self.mass = {}
        self.height, self.epoch_steps, self.floor = floor, epoch_steps, defaultdict(float)
        self.steps = 0

    @property
    def due(self):
        return self.steps % self.every == 0

    def cell(self, tensor, element):
        return {"weight": (tensor, element), "tensor": tensor, "model": None}[self.per]

    def direction(self, theta):
        return 2 * theta if self.penalty == "l2" else (theta > 0) - (theta < 0)

    def step(self, weights, current, future=None, lr_scale=1.0):
        """Returns the penalised gradients."""
        if self.due and future is not None:
            members = defaultdict(list)
            for t, tensors in enumerate(zip(weights, current, future, strict=True)):
                for j, (theta, now, ahead) in enumerate(zip(*(x.flatten().tolist() for x in tensors), strict=True)):
                    members[self.cell(t, j)].append((ahead - now, self.direction(theta)))
            old = dict(self.floor)
            self.move_floors(members)
            for cell, pairs in members.items():
                floor = self.floor[self.pool(cell)]
                self.strength[cell] += floor - old.get(self.pool(cell), 0.0)
                self.adam(cell, pairs, lr_scale) if self.rule == "adam" else self.mean(cell, pairs)
                self.strength[cell] = max(floor, self.strength[cell])
        self.steps += 1
        directions = [x.detach().clone().apply_(self.direction) for x in weights]
        return [g + s * d for g, s, d in zip(current, self.strengths(weights), directions, strict=True)]

    def pool(self, cell):
        return cell[0] if self.per == "weight" else cell

    def move_floors(self, members):
        pools = defaultdict(list)
        for cell, pairs in members.items():
            pools[self.pool(cell)] += pairs
        for pool, pairs in pools.items():
            variance = sum(gap * gap for gap, _ in pairs) / sum(d * d for _, d in pairs) / self.epoch_steps
            rate = 1 / min(1 + self.steps / self.every / 10, 25)
            self.floor[pool] = math.sqrt((1 - rate) * self.floor[pool] ** 2 + rate * self.height**2 * variance)

    def adam(self, cell, pairs, lr_scale):
        b1, b2 = self.betas
        z = sum(-2 * (gap - self.strength[cell] * d) * d for gap, d in pairs)
        self.mu[cell] = b1**self.every * self.mu[cell] + (1 - b1**self.every) * z
        self.nu[cell] = b2**self.every * self.nu[cell] + (1 - b2**self.every) * z * z
        move = (self.mu[cell] / (1 + b1)) / (math.sqrt(self.nu[cell] / (1 - b2)) + 1e-8)
        self.strength[cell] -= self.lr * lr_scale * move

    def mean(self, cell, pairs):
        pull, mass = sum(gap * d for gap, d in pairs), sum(d * d for _, d in pairs)
        self.mass.setdefault(cell, mass)
        self.pull[cell] += (pull - self.pull[cell]) / self.window
        self.mass[cell] += (mass - self.mass[cell]) / self.window
        self.strength[cell] = self.pull[cell] / self.mass[cell]

    def strengths(self, weights):
        return [
            torch.tensor([self.strength[self.cell(t, j)] for j in range(x.numel())], dtype=x.dtype).view(x.shape)
            for t, x in enumerate(weights)
        ]
