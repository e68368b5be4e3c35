"""The prediction command. It imports torch only once its arguments are understood."""

import csv
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from automodel.cli.console import fail, show_messages, without_collections
from automodel.cli.stopping import stoppable
from automodel.errors import AutomodelError, InputError, unknown
from automodel.runs.targets import make_importable, model_function

HELP = """Predict with a finished run, and say how sure each prediction is.

Usage: python predict.py run=FOLDER input=PATH [output=FILE] [key=value ...]        (or automodel-predict)
       python predict.py run=FOLDER export=FILE

  run         the folder that training printed
  input       a table (CSV, Excel, Parquet, JSON and others), an image, or a folder of images
  output      the CSV file to write; predictions.csv by default
  export      a file to write the model to: model.onnx for ONNX, or model.pt2 for torch.export
  device      cpu by default; auto, cuda or mps for a GPU
  level       how often a prediction set or interval should hold the truth; 0.9 by default
  interval    conformal, from the out-of-fold errors, or mixture, the paper's
  model       for a model of your own, the function that builds it, as in model=my_models.network
  encoder     for a pretrained encoder that has moved, or must be downloaded: its folder, or its name on the model hub

For a table that is ambiguous: data.sheet, data.encoding, data.delimiter, data.decimal, data.dayfirst, data.header,
data.missing, data.not_missing.
"""
TEXT_KEYS = (
    *("run", "input", "output", "export", "device", "interval", "model", "encoder"),
    *("data.sheet", "data.encoding", "data.delimiter", "data.decimal"),
)
VALUE_KEYS = ("level", "data.dayfirst", "data.header", "data.missing", "data.not_missing")
# One on each line, for classes or labels, a number, and several numbers. Predictions alone could be anyone's.
OUR_COLUMNS = re.compile(
    r"(prediction\n(confidence\n)?(prediction_set\n)?(probability_.*\n)+|(prediction(.*)\nlower\6\nupper\6\n)+"
    r"|(prediction(_.*)?\n)+(?=out_of_range))(out_of_range\n)?"
)


def predict() -> None:
    """The command `automodel-predict`."""
    show_messages()
    try:
        with stoppable("No file is left half written."):
            run_prediction(sys.argv[1:])
    except (AutomodelError, OSError) as error:
        fail(str(error))


def run_prediction(arguments: list[str]) -> None:
    """Write the predictions that the command's `key=value` arguments ask for."""
    if not arguments or {"-h", "--help"} & set(arguments):
        print(HELP)
        sys.exit(0 if arguments else 2)
    options = dict(map(_parse, arguments))
    run, source, export = (_path(options.pop(name, None)) for name in ("run", "input", "export"))
    target, device, encoder = options.pop("model", None), options.pop("device", "cpu"), options.pop("encoder", None)
    if run is None or not (source or export):
        absent = "run" if run is None else "input"
        raise InputError(f"{absent}=... is missing, as in: python predict.py run=runs/fuel input=new.csv")
    if source is None and options:
        raise InputError(f"{next(iter(options))} is for predictions. Give input=... too, or leave it out.")
    output = Path(options.pop("output", "predictions.csv")).expanduser()
    if source is not None:
        _check_output(output, source)

    with without_collections():
        from automodel.data.text import write_csv
        from automodel.serving.predictor import Predictor

    with _plain_warnings():
        predictor = Predictor(run, model_fn=target and _own_model(run, target), device=device, encoder=encoder)
        if source is not None:
            predictions = predictor.predict(source, **options)
            _check_is_ours(output, list(predictions))
            write_csv(predictions, output)
            print(f"Wrote {len(predictions):,} predictions to {output}")
        if export is not None:
            _check_export(export)
            predictor.export(export)
            print(f"Wrote {export}, which agrees with the run's own predictions.")


def _path(text: str | None) -> Path | None:
    return Path(text).expanduser() if text else None


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Without Python's file and line, which mean nothing here."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
        yield


def _own_model(run: Path, target: str) -> Callable[..., Any]:
    """The user names the code, and the run folder gives only its arguments."""
    from automodel.serving.stored import read_description

    make_importable([Path.cwd()])
    architecture = read_description(run)["architecture"]
    return lambda **changes: model_function({**architecture, **changes, "_target_": target})()


def _parse(argument: str) -> tuple[str, Any]:
    name, _, text = argument.partition("=")
    if name not in TEXT_KEYS + VALUE_KEYS:
        raise InputError(unknown("key", name, TEXT_KEYS + VALUE_KEYS))
    try:
        return name.removeprefix("data."), text if name in TEXT_KEYS else yaml.safe_load(text)
    except yaml.YAMLError as error:
        raise InputError(f"Cannot read {argument!r}. See --help.") from error


def _check_output(output: Path, source: Path) -> None:
    if output.is_dir() or output.suffix.lower() != ".csv":
        raise InputError(f"output={output} is not the name of a CSV file. Give one, such as predictions.csv.")
    names = _header(output)
    if names and ((source.exists() and output.samefile(source)) or not any("prediction" in name for name in names)):
        raise _not_ours(output)


def _check_is_ours(output: Path, columns: list[str]) -> None:
    """Only earlier predictions are replaced: a row's place, its identifiers, our columns, and nothing else."""
    from automodel.data.tables.kinds import ID_NAME

    names = _header(output)
    if not names or [name.removeprefix("'") for name in names] == columns:
        return
    start = next((place for place, name in enumerate(names) if name.startswith("prediction")), 0)
    identifiers = all(name in columns or ID_NAME.fullmatch(name) for name in names[1:start])
    if not (names[0] in ("row", "path") and identifiers and OUR_COLUMNS.fullmatch("\n".join([*names[start:], ""]))):
        raise _not_ours(output)


def _header(path: Path) -> list[str]:
    if not path.exists() or not path.stat().st_size:
        return []
    with path.open(encoding="utf-8", errors="replace", newline="") as file:
        try:
            return next(csv.reader(file)) or [""]
        except csv.Error:
            return [""]


def _not_ours(output: Path) -> InputError:
    return InputError(f"{output} exists, and holds something other than predictions. Choose another output.")


def _check_export(path: Path) -> None:
    """Only an earlier export is replaced."""
    from automodel.serving.export import MARK

    if path.is_file() and path.stat().st_size and MARK.encode() not in path.read_bytes():
        raise InputError(f"{path} exists, and is not one of automodel's exports. Choose another name.")
