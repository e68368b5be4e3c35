"""A cache that is shared, and a disk that is full."""

import contextlib
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from unittest import mock

import lightning.pytorch as L
import numpy as np
import pytest
import torch

from automodel.imputation.engine import impute
from automodel.imputation.execution.cache import FoldCache
from automodel.imputation.predictive import Gaussian
from automodel.imputation.splits import Plan
from tests.commands import FEW, RUN, SCRIPT, SMALL
from tests.imputation.execution.imputers import TARGETS, mean_of
from tests.processes import Program, starts_programs
from tests.toys import assert_identical

IMPUTER = partial(mean_of, TARGETS)
pytestmark = pytest.mark.usefixtures("undrawn")


@contextlib.contextmanager
def room_for(size):
    """The kernel cuts off every write past this size of a file, in every thread, as it does when the disk fills."""
    resource = pytest.importorskip("resource", reason="needs a limit on the size of files")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        # An import would otherwise leave a cut-off .pyc behind.
        with mock.patch.object(sys, "dont_write_bytecode", True):
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


@pytest.mark.filterwarnings("error")
def test_two_runs_write_the_same_folds_at_the_same_moment(tmp_path, monkeypatch):
    both, savez = threading.Barrier(2, timeout=60), np.savez

    def in_step(*args, **arrays):
        both.wait()
        savez(*args, **arrays)
        both.wait()

    def run(imputer=IMPUTER):
        return impute(imputer, TARGETS, Plan(ratios=[1.0]), cache=FoldCache(tmp_path, "key", Gaussian)).predictions

    monkeypatch.setattr(np, "savez", in_step)
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(run, [IMPUTER] * 2))
    assert len(list(tmp_path.iterdir())) == 4
    for result in (*results, run(lambda split: pytest.fail("a fold is missing"))):
        np.testing.assert_array_equal(result, impute(IMPUTER, TARGETS, Plan(ratios=[1.0])).predictions)


def test_a_full_disk_leaves_the_cache_whole_and_the_imputation_goes_on(tmp_path, capsys):
    cache = FoldCache(tmp_path, "key", Gaussian)
    impute(IMPUTER, TARGETS, Plan(rounds=1), cache=cache)
    before = contents(tmp_path)
    with pytest.warns(UserWarning, match="not cached.*Make room"), room_for(1000):
        result = impute(IMPUTER, TARGETS, Plan(rounds=2), cache=cache)
    assert contents(tmp_path) == before
    np.testing.assert_array_equal(result.predictions, impute(IMPUTER, TARGETS, Plan(rounds=2)).predictions)


@pytest.mark.parametrize(("failing", "place"), [("checkpoint", "last.ckpt"), ("curves", RUN)])
def test_a_full_disk_keeps_the_last_checkpoint_and_the_run_resumes(run, finished, refusal, monkeypatch, failing, place):
    save, saved = L.Trainer.save_checkpoint, []

    def filling_up(trainer, *args, **options):
        # The curves are written by a thread. With its queue empty, only the write chosen here meets the limit.
        curves = trainer.logger.experiment
        curves.flush()
        with room_for(100) if saved else contextlib.nullcontext():
            if failing == "curves":
                curves.add_scalar("one_more", 0)
                curves.flush()
            save(trainer, *args, **options)
        saved.append(contents(RUN / "checkpoints"))

    with monkeypatch.context() as patch:
        patch.setattr(L.Trainer, "save_checkpoint", filling_up)
        message = refusal(FEW)
    assert f"{place}: File too large. What was stored before is whole. Make room" in message
    assert [contents(RUN / "checkpoints")] == saved
    run(FEW)
    finished(FEW, folder="unbroken")
    assert_identical(*(torch.load(f"{name}/weights.pt", weights_only=True) for name in (RUN, "unbroken")))


@starts_programs
@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_the_command_answers_a_full_disk_without_a_traceback(run):
    status, _, message = Program(SCRIPT, *SMALL, FEW, f"output_dir={RUN}", within=partial(room_for, 10_000)).finish()
    assert status == 1
    assert f"{RUN}: File too large. What was stored before is whole" in message.splitlines()[-1]
    assert "Exception in thread" not in message
    assert "test_error" in run(FEW)
