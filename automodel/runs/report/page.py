"""report.html: one file, with its pictures inside it."""

import base64
import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure
from PIL import Image

from automodel.data.images import read_image
from automodel.files import atomic_write
from automodel.runs.report import figures
from automodel.runs.report.findings import LEVEL, Findings

SHOWN_ISSUES, THUMBNAIL = 24, 96


def write_report(findings: Findings, issues: pd.DataFrame | None, path: Path) -> None:
    splits, forecast = findings.splits, findings.forecast
    train, test = (dataset.tensors[1].numpy() for dataset in (splits.train, splits.test))
    # What could be had without a model: the commonest class, or the mean.
    guess = (
        np.mean(test != np.bincount(train).argmax())
        if splits.classes > 1
        else np.mean((test - train.mean()) ** 2) ** 0.5
    )
    # A name with $ in it must not be read as mathematics, and a missing glyph is not worth a warning.
    with matplotlib.rc_context({"text.parse_math": False}), warnings.catch_warnings(action="ignore"):
        pictures = {name: _figure_address(figure) for name, figure in _figures(findings)}
    environment = Environment(
        loader=PackageLoader("automodel.runs.report", ""), autoescape=True, undefined=StrictUndefined
    )
    page = environment.get_template("report.html.jinja").render(
        source=splits.source,
        metrics=findings.metrics,
        rows={"train": len(train), "test": len(test)},
        classification=splits.classes > 1,
        guess=guess,
        level=LEVEL,
        coverage=None if forecast.region is None else forecast.covers(test).mean(),
        pictures=pictures,
        steps=findings.curves.index.name,
        flagged=None if issues is None else int(issues["probably_wrong"].sum()),
        examples=[] if issues is None else list(_examples(findings, issues.head(SHOWN_ISSUES))),
    )
    with atomic_write(path) as file:
        file.write(page.encode(errors="backslashreplace"))


def _figures(findings: Findings) -> Iterator[tuple[str, Figure]]:
    splits, imputation, source = findings.splits, findings.imputation, findings.splits.source
    targets = splits.test.tensors[1].numpy()
    if not findings.curves.empty:
        yield "curves", figures.curves(findings.curves)
    if splits.classes > 1:
        yield "calibration", figures.reliability(findings.forecast.values, targets)
    else:
        yield "calibration", figures.predicted_and_true(findings.forecast, targets, source.target)
    if findings.strengths:
        yield "layers", figures.strength_by_layer(findings.strengths)
        if (first := next(iter(findings.strengths.values()))).ndim >= 2:
            yield "inputs", figures.strength_by_input(first, splits.input_shape, source.feature_names)
    if len(findings.coefficients):
        yield "coefficients", figures.bars(source.feature_names, findings.coefficients, "coefficient")
    if imputation is not None:
        yield "qq", imputation.qq_plot()
        if imputation.noise_matrix is not None:
            yield "noise", figures.noise_matrix(imputation.noise_matrix, source.class_names)


def _examples(findings: Findings, issues: pd.DataFrame) -> Iterator[dict[str, Any]]:
    inputs = findings.splits.source.inputs
    for index, issue in zip(issues.index, issues.to_dict("records"), strict=True):
        pixels = None
        if inputs.get("kind") == "images":
            pixels = read_image(Path(issue["path"]), (3, THUMBNAIL, THUMBNAIL)).transpose(1, 2, 0)
        elif inputs.get("kind") == "pixels":
            grey = findings.splits.train[index][0][0].numpy() * inputs["std"] + inputs["mean"]
            pixels = grey.round().clip(0, 255).astype(np.uint8)
        place = ", ".join(
            value if name == "path" else f"{name} {value}" for name, value in list(issue.items())[:-4][:3]
        )
        yield {**issue, "place": place, "picture": None if pixels is None else _address(Image.fromarray(pixels).save)}


def _figure_address(figure: Figure) -> str:
    return _address(lambda file, format: figure.savefig(file, format=format, dpi=130))


def _address(save: Any) -> str:
    file = io.BytesIO()
    save(file, format="png")
    return f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
