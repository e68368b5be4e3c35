"""Imputers for the workers to import. Without torch, so that a new local process starts quickly."""

import os
import time

import numpy as np

from automodel.imputation.predictive import Gaussian

TARGETS = np.random.default_rng(0).normal(size=600)


def mean_of(targets, split):
    ones = np.ones(len(split.held_out))
    return Gaussian(targets[split.current].mean() * ones, ones)


def witnessed(folder, split):
    """Leaves a file for each start. The first to reach the seed that `hold` names stays in mid-fit."""
    (folder / f"{split.seed}-{os.getpid()}").touch()
    hold = folder / f"hold {split.seed}"
    if hold.exists():
        hold.rename(folder / f"held by {os.getpid()}")
        time.sleep(120)
    return mean_of(TARGETS, split)


def fatal(split):
    os._exit(1)
