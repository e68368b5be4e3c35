"""report.html: one file, with its pictures inside it."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from matplotlib.figure import Figure
from PIL import Image

from automodel.data.images import read_image
from automodel.files import atomic_write
from automodel.imputation.record import FINE, HARD, TOO_SMALL
from automodel.runs.report import figures, quality, wording
from automodel.runs.report.findings import LEVEL, Findings
from automodel.runs.report.importance import permutation_importance, user_columns

SHOWN_ROWS, SHOWN_IMAGES, THUMBNAIL = 12, 24, 96
NAMED_CLASSES = 12  # at most, in a confusion matrix
SHOWN_PAIRS, LEAST_NOISE = 8, 0.005


def write_report(findings: Findings, issues: pd.DataFrame | None, path: Path) -> None:
    """`issues` is the table of `findings.label_issues`, or None for a run without out-of-fold predictions."""
    splits = findings.splits
    with warnings.catch_warnings(action="ignore"):  # An empty or flat plot is not worth a warning.
        pictures = {name: _address(partial(figure.savefig, dpi=140)) for name, figure in _figures(findings)}
    coefficients = zip(splits.source.feature_names, findings.coefficients, strict=False)
    page = _template().render(
        source=splits.source,
        metrics=findings.metrics,
        rows={"train": len(splits.train), "test": len(splits.test)},
        unit="rows" if splits.source.inputs.get("kind") not in ("images", "pixels") else "images",
        weighted=splits.test_weights is not None,
        unknown_share=splits.unknown_label_share,
        classification=splits.classes > 1,
        level=LEVEL,
        pictures=pictures,
        importance=permutation_importance(findings.predictor.values, splits),
        coefficients=sorted(coefficients, key=lambda pair: -abs(pair[1])),
        doubts=None if issues is None else _doubts(findings, issues),
        **(_about_classes(findings) if splits.classes > 1 else _about_numbers(findings)),
        **_about_method(findings),
    )
    with atomic_write(path) as file:
        file.write(page.lstrip().encode(errors="backslashreplace"))


@cache
def _template() -> Template:
    loader = PackageLoader("automodel.runs.report", "")
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, lstrip_blocks=True)
    environment.filters |= {"number": wording.number, "percent": wording.percent, "grouped": "{:,}".format}
    return environment.get_template("report.html.jinja")


def _about_classes(findings: Findings) -> dict[str, Any]:
    forecast, splits = findings.forecast, findings.splits
    counts = quality.confusion(forecast, splits)
    return {
        "scores": quality.class_scores(forecast, splits),
        "region_size": None if forecast.region is None else forecast.region.sum(axis=1).mean(),
        "confusion": counts.tolist() if splits.classes <= NAMED_CLASSES else None,
        "mistakes": quality.largest_off_diagonal(counts, SHOWN_PAIRS),
        "classes": quality.by_class(forecast, splits),
    }


def _about_numbers(findings: Findings) -> dict[str, Any]:
    forecast, splits = findings.forecast, findings.splits
    return {
        "scores": quality.number_scores(forecast, splits),
        "region_size": None if forecast.region is None else np.median(np.diff(forecast.region)),
        "skewed": figures.is_skewed(forecast, splits.test.tensors[1].numpy()),
        "bands": quality.by_size(forecast, splits),
    }


def _about_method(findings: Findings) -> dict[str, Any]:
    strengths, splits, imputation = findings.strengths, findings.splits, findings.imputation
    by_column = []
    first = next(iter(strengths.values()), None)
    if first is not None and first.ndim == 2 and first.shape[1] == len(splits.source.feature_names):
        means = first.float().mean(dim=0).numpy()
        by_column = [(name, float(means[span].mean())) for name, span in user_columns(splits)]
    noise = None if imputation is None or not imputation.noise_rate else imputation.noise_matrix
    return {
        "steps": findings.curves.index.name,
        "by_layer": [(name.removeprefix("model."), float(value.float().mean())) for name, value in strengths.items()],
        "by_column": sorted(by_column, key=lambda pair: -pair[1]),
        "swaps": [] if noise is None else quality.largest_off_diagonal(noise * (noise > LEAST_NOISE), SHOWN_PAIRS),
    }


def _figures(findings: Findings) -> Iterator[tuple[str, Figure]]:
    splits, forecast, targets = findings.splits, findings.forecast, findings.splits.test.tensors[1].numpy()
    if splits.classes == 1:
        yield "predicted", figures.predicted_and_actual(forecast, targets)
    else:
        yield "calibration", figures.reliability(forecast.values, targets)
    if splits.classes > NAMED_CLASSES:
        yield "confusion", figures.confusion(quality.confusion(forecast, splits))
    if not findings.curves.empty:
        yield "curves", figures.curves(findings.curves)
    first = next(iter(findings.strengths.values()), None)
    if first is not None and first.ndim >= 2 and len(splits.input_shape) == 3:
        yield "pixels", figures.strength_by_pixel(first, splits.input_shape)
    if findings.imputation is not None:
        yield "qq", findings.imputation.qq_plot()


def _doubts(findings: Findings, issues: pd.DataFrame) -> dict[str, Any]:
    verdicts, has_pictures = issues["verdict"], findings.splits.source.inputs.get("kind") in ("images", "pixels")
    wrong = issues[issues["probably_wrong"]]
    # No number is "hard to predict", so there the largest misses are shown.
    others = issues[verdicts == (HARD if findings.splits.classes > 1 else FINE)]
    shown = pd.concat([wrong, others]).head(SHOWN_IMAGES if has_pictures else SHOWN_ROWS)
    return {
        "wrong": len(wrong),
        "unjudged": issues.loc[verdicts == TOO_SMALL, "given"].unique().tolist(),
        "examples": list(_examples(findings, shown)),
    }


def _examples(findings: Findings, issues: pd.DataFrame) -> Iterator[dict[str, Any]]:
    splits, inputs = findings.splits, findings.splits.source.inputs
    for index, issue in zip(issues.index, issues.to_dict("records"), strict=True):
        pixels = None
        place = ", ".join(f"{name} {value}" for name, value in list(splits.places.iloc[index].items())[:3])
        if inputs.get("kind") == "images":
            pixels = read_image(Path(issue["path"]), (3, THUMBNAIL, THUMBNAIL), inputs.get("range")).transpose(1, 2, 0)
            place = str(Path(*Path(issue["path"]).parts[-2:]))
        elif inputs.get("kind") == "pixels":
            grey = splits.train[index][0][0].numpy() * inputs["std"] + inputs["mean"]
            pixels = grey.round().clip(0, 255).astype(np.uint8)
        yield {**issue, "place": place, "picture": None if pixels is None else _address(Image.fromarray(pixels).save)}


def _address(save: Callable[..., None]) -> str:
    file = io.BytesIO()
    save(file, format="png")
    return f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
