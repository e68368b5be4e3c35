"""A model as one file that needs no automodel: ONNX, or a program of `torch.export`."""

import io
import json
import logging
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from automodel.arrays import Array
from automodel.errors import InputError
from automodel.files import atomic_write

TOLERANCE = 1e-4
CHECKED_ROWS, CHECKED_NUMBERS = 1000, 1 << 19  # at most
MARK = "automodel_export"  # a key of every export's metadata, whose value is the format's version
EXPORT_VERSION = 3
LEAST_TORCH = "2.8"
ONNX_PACKAGES = ("onnx", "onnxscript", "onnxruntime")

Function: TypeAlias = Callable[[Tensor], Array]


def rows_to_check(given: Tensor | None, shape: Sequence[int]) -> Tensor:
    """Some of the `given` rows, or else random ones, which are spread as standardised inputs are."""
    count = int(np.clip(CHECKED_NUMBERS // math.prod(shape), 3, CHECKED_ROWS))
    if given is None:
        return torch.randn(count, *shape, generator=torch.Generator().manual_seed(0), dtype=torch.float32)
    return torch.cat([given[:count]] * (3 if len(given) < 3 else 1))


def export_model(module: nn.Module, path: Path, rows: Tensor, predict: Function, about: Mapping[str, Any]) -> None:
    """Write the module, with `about` as metadata in JSON, if the file then gives what `predict` does for `rows`."""
    if (convert := FORMATS.get(path.suffix.lower())) is None or path.is_dir():
        raise InputError(f"Cannot export to {path}. Give the name of a file that ends in .onnx or .pt2.")
    if torch.__version__ < LEAST_TORCH:
        raise InputError(f"Exporting needs torch {LEAST_TORCH} or later, and this is {torch.__version__}. Upgrade it.")
    if convert is _as_onnx and not all(map(find_spec, ONNX_PACKAGES)):
        raise InputError('ONNX needs more packages. In the project\'s folder, run pip install ".[export]".')
    metadata = {name: json.dumps(value) for name, value in {MARK: EXPORT_VERSION, **about}.items()}
    parts = rows, rows[:1]
    try:
        expected = [predict(part) for part in parts]
        with _quietly(), torch.no_grad():
            # A file keeps the rows that it was traced with, so those must not be the user's.
            program = torch.export.export(
                module, (torch.zeros_like(rows[:2]),), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},), strict=False
            )
            content, exported = convert(program, metadata)
            found = [exported(part) for part in parts]
    except Exception as error:  # A user's model, torch and ONNX each fail in many ways.
        reason = str(error.__cause__ or error).strip().partition("\n")[0]
        raise InputError(
            f"Cannot export this model to {path.suffix} ({reason:.300}). Its forward must not branch on its input's "
            "values or on the number of rows. If it takes tokens, give an example of its input. Predictor can still "
            "serve it."
        ) from error
    # Numbers may be in any unit, so for each it is a share of its own range.
    allowed = TOLERANCE * np.maximum(1.0, np.ptp(expected[0], axis=0))
    for ours, theirs in zip(expected, found, strict=True):
        gaps = np.abs(ours - theirs) if ours.shape == theirs.shape else np.array(math.inf)
        if not (gaps <= allowed).all():
            raise InputError(
                f"The exported model differs from predict by {gaps.max():.3g}, so {path} was not written. Check "
                "that the model draws no random numbers and keeps no state, or try the other format."
            )
    with atomic_write(path) as file:
        file.write(content)


def _as_onnx(program: torch.export.ExportedProgram, metadata: dict[str, str]) -> tuple[bytes, Function]:
    import onnxruntime

    converted = torch.onnx.export(program, dynamo=True, input_names=["input"], output_names=["output"], verbose=False)
    assert converted is not None
    model = converted.model
    model.metadata_props.update(metadata)
    for value in (*model.graph.inputs, *model.graph.outputs):
        assert value.shape is not None
        value.shape = type(value.shape)(["rows", *value.shape[1:]])
    for node in model.graph:
        node.metadata_props.clear()  # stack traces, with the paths of this machine
    content = converted.model_proto.SerializeToString()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 3
    session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    return content, lambda rows: session.run(None, {"input": rows.numpy()})[0]


def _as_pt2(program: torch.export.ExportedProgram, metadata: dict[str, str]) -> tuple[bytes, Function]:
    torch.export.save(program, file := io.BytesIO(), extra_files=metadata)
    loaded = torch.export.load(io.BytesIO(file.getvalue())).module()
    return file.getvalue(), lambda rows: loaded(rows).numpy()


FORMATS = {".onnx": _as_onnx, ".pt2": _as_pt2}


@contextmanager
def _quietly() -> Iterator[None]:
    """The exporters' remarks are about their own workings, and the check says whether the result is right."""
    loggers = [logging.getLogger(name) for name in ("torch.onnx", "onnxscript", "onnx_ir")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
