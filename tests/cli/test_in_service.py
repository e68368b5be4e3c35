"""A run under a scheduler: it stops when told, knows its data and its own files, and names what cannot fit."""

import io
import json
import os
import shutil
import signal
import sys
import time
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from unittest import mock

import pytest
import torch

from automodel.cli import stopping
from automodel.cli.predict import predict
from scripts.commands import compose_job
from tests.commands import RUN, SCRIPT, SMALL, call_command
from tests.data.samples import shop, swatches
from tests.processes import Program, starts_programs

TABLE = ["experiment=table", "data.target=price"]
LINEAR = [*TABLE, "model=linear"]
pytestmark = pytest.mark.usefixtures("undrawn")
on_posix = pytest.mark.skipif(os.name != "posix", reason="needs signals")


@pytest.fixture(autouse=True)
def _table():
    shop().to_csv("shop.csv", index=False)


@on_posix
@pytest.mark.parametrize(
    ("stop", "place", "arguments"),
    [
        (signal.SIGINT, "automodel.runs.run:load_data", SMALL),
        (signal.SIGTERM, "automodel.imputation.execution.cache.FoldCache:store", SMALL),
        (signal.SIGTERM, "automodel.runs.table_run:fit_ensemble", [*TABLE, "data.path=shop.csv"]),
        (signal.SIGTERM, "lightning.pytorch.Trainer:save_checkpoint", [*SMALL, "method=plain"]),
        (signal.SIGINT, "lightning.pytorch.Trainer:save_checkpoint", [*SMALL, "method=plain"]),
        (signal.SIGTERM, "automodel.runs.outcome:write_report", [*LINEAR, "data.path=shop.csv"]),
    ],
)
def test_a_signal_in_any_phase_gives_its_status_and_says_how_to_go_on(command, capsys, stop, place, arguments):
    owner, name = place.split(":")
    handlers = list(map(signal.getsignal, stopping.SIGNALS))
    signalled = mock.patch.object(resolve_name(owner), name, side_effect=lambda *_, **__: signal.raise_signal(stop))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # A job in the background ignores it.
    with signalled, pytest.raises(SystemExit) as stopped:
        command(*arguments, "output_dir=run")
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert list(map(signal.getsignal, stopping.SIGNALS)) == handlers
    assert stopped.value.code == 128 + stop
    assert "the same command resumes" in capsys.readouterr().err
    assert not (RUN / "metrics.json").exists()


@contextmanager
def deaf_with_workers():
    """The fit starts joblib's workers, and then takes no notice of exceptions."""
    from joblib import Parallel, delayed

    def stubborn(*_):
        Path("pids").write_text(json.dumps(Parallel(2)(delayed(os.getpid)() for _ in range(2))))
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGTERM)
        time.sleep(20)
        os._exit(0)

    with mock.patch("automodel.runs.run.load_data", stubborn), mock.patch.object(stopping, "GRACE_SECONDS", 0.1):
        yield


@on_posix
@starts_programs
def test_a_fit_that_does_not_unwind_is_ended_with_its_workers():
    status, _, said = Program(SCRIPT, *TABLE, within=deaf_with_workers).finish()
    assert status == 128 + signal.SIGTERM
    assert said.count("the same command resumes") == 1
    for worker in json.loads(Path("pids").read_text()):
        with pytest.raises(ProcessLookupError):
            os.kill(worker, 0)


def test_a_run_with_a_damaged_file_is_not_called_finished(command, capsys):
    train = partial(command, *LINEAR, "data.path=shop.csv", "output_dir=run")
    train()
    for name in ("weights.pt", "imputers.pt", "predictor.json", "metrics.json"):
        whole = (RUN / name).read_bytes()
        for damaged in (whole[: len(whole) // 2], *[b'{"version": 3}'] * name.endswith("json")):
            (RUN / name).write_bytes(damaged)
            with pytest.raises(SystemExit):
                train()
            assert name in capsys.readouterr().err.splitlines()[-1].partition("To train again")[0]
        (RUN / name).write_bytes(whole)
    (RUN / "imputers.pt").unlink()
    train()
    assert (RUN / "imputers.pt").exists()


def test_a_table_is_known_by_its_content_and_not_by_its_path(command, capsys):
    Path("other").mkdir()
    shutil.copy("shop.csv", "other/copy.csv")
    shop()[1:].to_csv("other/shop.csv", index=False)
    for path, is_known in (("shop.csv", False), (Path("other/copy.csv").resolve(), True), ("other/shop.csv", False)):
        command(*LINEAR, f"data.path={path}")
        assert ("already finished" in capsys.readouterr().err) == is_known
    assert len(list(Path("runs").iterdir())) == 2


def test_images_are_known_by_their_content_too(run, capsys):
    swatches(Path("photos"), each=6, side=4)
    images = ["experiment=images", "data.size=16", "method=plain"]
    first = run(*images, "data.path=photos")
    assert run(*images, f"data.path={Path('photos').rename('moved').resolve()}") == first


@pytest.mark.parametrize("argument", ["model.width=3000000", "experiment=images data.path=photos data.size=1024"])
def test_a_model_that_cannot_fit_is_refused_beforehand(refusal, monkeypatch, argument):
    monkeypatch.setattr("automodel.runs.memory.memory_limit", lambda: 2**30)
    swatches(Path("photos"), each=6, side=4)
    assert "may use 1.0 GB. Lower model.width" in refusal(*argument.split())
    assert not RUN.exists()


def test_a_shortage_that_was_not_foreseen_is_explained(refusal, monkeypatch):
    monkeypatch.setattr("automodel.runs.run.load_data", lambda config: torch.empty(2**55))
    assert "ran out of memory" in refusal()


def test_a_console_that_lacks_a_letter_stops_neither_command(command, monkeypatch):
    consoles = [io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True) for _ in range(2)]
    monkeypatch.setattr(sys, "stdout", consoles[0])
    monkeypatch.setattr(sys, "stderr", consoles[1])
    command(*LINEAR, "data.path=shop.csv", "output_dir=λ")
    call_command(predict, "run=λ", "input=shop.csv", "output=λ.csv")
    out, err = (console.buffer.getvalue() for console in consoles)
    assert out.count(rb"\u03bb") == 3
    assert rb"Gr\xf6\xdfe" in err


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("[Größe]", ["Größe"]),
        ("[order id, 価格 ,it's,a=b,#]", ["order id", "価格", "it's", "a=b", "#"]),
        ("[mass [kg],price (€, net),'a, b',\"ä\"]", ["mass [kg]", "price (€, net)", "a, b", "ä"]),
        ("[1,zip]", [1, "zip"]),
        ("[]", []),
        ("Größe", "Größe"),
    ],
)
def test_a_list_may_hold_any_name(text, names):
    assert compose_job([*TABLE, f"data.ignore={text}"]).config.data["ignore"] == names


def test_a_sweep_may_go_over_any_names(command, capsys):
    with mock.patch("automodel.runs.run.run") as run:
        command("--multirun", "experiment=table", "data.target=Größe,b (c)", "data.ignore=[ä],[ö,ü]")
    swept = [(call.args[0].config.data["target"], call.args[0].config.data["ignore"]) for call in run.mock_calls]
    assert swept == [(target, names) for target in ("Größe", "b (c)") for names in (["ä"], ["ö", "ü"])]
