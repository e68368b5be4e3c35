"""The prediction command. It imports torch only once its arguments are understood."""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml

from automodel.errors import InputError, unknown
from automodel.runs.targets import make_importable, model_function

HELP = """Predict with a finished run, and say how sure each prediction is.

Usage: python predict.py run=FOLDER input=PATH [output=FILE] [key=value ...]        (or automodel-predict)

  run         the folder that training printed
  input       a table (CSV, Excel, Parquet, JSON and others), an image, or a folder of images
  output      the CSV file to write; predictions.csv by default
  level       how often a prediction set or interval should hold the truth; 0.9 by default
  interval    conformal, from the out-of-fold errors, or mixture, the paper's
  model       for a model of your own, the function that builds it, as in model=my_models.network

For a table that is ambiguous: data.sheet, data.encoding, data.delimiter, data.decimal, data.dayfirst, data.header,
data.missing, data.not_missing.
"""
TEXT_KEYS = (
    *("run", "input", "output", "interval", "model"),
    *("data.sheet", "data.encoding", "data.delimiter", "data.decimal"),
)
VALUE_KEYS = ("level", "data.dayfirst", "data.header", "data.missing", "data.not_missing")


def run_prediction(arguments: list[str]) -> None:
    """Write the predictions that the command's `key=value` arguments ask for."""
    if not arguments or {"-h", "--help"} & set(arguments):
        print(HELP)
        sys.exit(0 if arguments else 2)
    options = dict(map(_parse, arguments))
    if absent := [name for name in ("run", "input") if not options.get(name)]:
        raise InputError(f"{absent[0]}=... is missing, as in: python predict.py run=runs/fuel input=new.csv")
    run, source, output = (
        Path(options.pop(name, "predictions.csv")).expanduser() for name in ("run", "input", "output")
    )
    _check_output(output, source)

    from automodel.data.text import write_csv
    from automodel.serving.predictor import Predictor

    target = options.pop("model", None)
    with warnings.catch_warnings(record=True) as caught:
        predictions = Predictor(run, model_fn=target and _own_model(run, target)).predict(source, **options)
    for warning in caught:  # without Python's file and line, which mean nothing here
        print(f"Warning: {warning.message}", file=sys.stderr)
    write_csv(predictions, output)
    print(f"Wrote {len(predictions):,} predictions to {output}")


def _own_model(run: Path, target: str) -> Callable[..., Any]:
    """The user names the code, and the run folder gives only its arguments."""
    from automodel.serving.stored import read_description

    make_importable([Path.cwd()])
    architecture = read_description(run).get("architecture", {})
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
    """Only earlier predictions are ever replaced."""
    if output.is_dir() or output.suffix.lower() != ".csv":
        raise InputError(f"output={output} is not the name of a CSV file. Give one, such as predictions.csv.")
    if output.exists() and output.stat().st_size:
        with output.open("rb") as file:
            names = file.readline().strip().split(b",")
        if (source.exists() and output.samefile(source)) or b"prediction" not in names:
            raise InputError(f"{output} exists, and holds something other than predictions. Choose another output.")
