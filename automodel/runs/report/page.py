"""report.html: one file, with its pictures inside it."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from matplotlib.figure import Figure
from PIL import Image

from automodel.data.images import read_image
from automodel.files import atomic_write
from automodel.imputation.forward import TOO_EARLY
from automodel.imputation.record import TOO_SMALL
from automodel.runs.report import figures, wording
from automodel.runs.report.by_column import partial_dependence, weakest_groups
from automodel.runs.report.comparison import Comparison
from automodel.runs.report.findings import LEVEL, Findings
from automodel.runs.report.importance import permutation_importance, user_columns
from automodel.runs.report.targets import TargetPart
from automodel.runs.report.timeline import Timeline

SHOWN_ROWS, SHOWN_IMAGES, THUMBNAIL = 8, 24, 96
LEAST_RISE = 0.01  # of the largest, for a column whose effect is shown


def write_report(part: TargetPart, issues: pd.DataFrame | None, path: Path) -> None:
    """`issues` is the table of `part.label_issues`, or None for a run without out-of-fold predictions."""
    findings, splits, timeline = part.findings, part.splits, Timeline.of(part)
    with warnings.catch_warnings(action="ignore"):  # Neither a flat plot nor a rough baseline is worth a warning.
        drawn = chain(part.figures(), _figures(findings, timeline))
        pictures = {name: _address(partial(figure.savefig, dpi=140)) for name, figure in drawn}
        comparison = Comparison.of(part, None if timeline is None else timeline.last_values)
    coefficients = zip(splits.source.feature_names, findings.coefficients, strict=False)
    page = _template().render(
        source=splits.source,
        metrics=findings.metrics,
        rows={"train": len(splits.train), "test": len(splits.test)},
        unit="images" if _has_pictures(findings) else "rows",
        weighted=splits.test_weights is not None,
        unknown_share=splits.unknown_label_share,
        grouped=splits.groups is not None,
        unlike=findings.forecast.unlike,
        stages=timeline and timeline.means(blocks=1).to_dict("records"),
        part=part,
        comparison=comparison,
        has_regions=part.region is not None,
        level=LEVEL,
        pictures=pictures,
        coefficients=sorted(coefficients, key=lambda pair: -abs(pair[1])),
        doubts=None if issues is None else _doubts(part, issues),
        **_about_columns(part),
        **_about_method(findings),
    )
    with atomic_write(path) as file:
        file.write(page.lstrip().encode(errors="backslashreplace"))


@cache
def _template() -> Template:
    loader = PackageLoader("automodel.runs.report", "")
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, lstrip_blocks=True)
    environment.filters |= {"number": wording.number, "percent": wording.percent, "grouped": "{:,}".format}
    environment.filters["with_margin"] = wording.with_margin
    return environment.get_template("report.html.jinja")


def _about_columns(part: TargetPart) -> dict[str, Any]:
    splits, predict = part.splits, part.findings.predictor.values
    if (importance := permutation_importance(predict, splits, part.task)) is None:
        return {"importance": None, "groups": None}
    used = [name for name, rise in importance.rises if rise > max(0, LEAST_RISE * importance.rises[0][1])]
    dependence = [
        {"column": column, "labels": labels, "followed": part.follow(means)}
        for column, labels, means in partial_dependence(predict, splits, used, part.weights)
    ]
    return {"importance": importance, "dependence": dependence, "groups": weakest_groups(splits, used, part.row_errors)}


def _about_method(findings: Findings) -> dict[str, Any]:
    strengths, splits = findings.strengths, findings.splits
    by_column = []
    first = next(iter(strengths.values()), None)
    if first is not None and first.ndim == 2 and first.shape[1] == len(splits.source.feature_names):
        means = first.float().mean(dim=0).numpy()
        by_column = [(name, float(means[span].mean())) for name, span in user_columns(splits)]
    return {
        "steps": findings.curves.index.name,
        "by_layer": [(name.removeprefix("model."), float(value.float().mean())) for name, value in strengths.items()],
        "by_column": sorted(by_column, key=lambda pair: -pair[1]),
        "imputation": findings.imputation,
    }


def _figures(findings: Findings, timeline: Timeline | None) -> Iterator[tuple[str, Figure]]:
    splits = findings.splits
    if timeline is not None:
        yield "time", figures.along_time(timeline.means(), findings.task.score_is_share)
    if not findings.curves.empty:
        yield "curves", figures.curves(findings.curves)
    first = next(iter(findings.strengths.values()), None)
    if first is not None and first.ndim >= 2 and len(splits.input_shape) == 3:
        yield "pixels", figures.strength_by_pixel(first, splits.input_shape)
    if findings.imputation is not None:
        yield "qq", findings.imputation.qq_plot()


def _has_pictures(findings: Findings) -> bool:
    return findings.splits.source.inputs.get("kind") in ("images", "pixels")


def _doubts(part: TargetPart, issues: pd.DataFrame) -> dict[str, Any]:
    findings, verdicts, wrong = part.findings, issues["verdict"], issues[issues["probably_wrong"]]
    others = issues[verdicts == part.also_shown]
    shown = pd.concat([wrong, others]).head(SHOWN_IMAGES if _has_pictures(findings) else SHOWN_ROWS)
    return {
        "wrong": len(wrong),
        "unjudged": issues.loc[verdicts == TOO_SMALL, part.named[0]].unique().tolist(),
        "early": issues.index[verdicts == TOO_EARLY].nunique(),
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
        text = "" if splits.texts is None else " · ".join(splits.texts.iloc[index])
        yield {
            **issue,
            "place": place,
            "text": text,
            "picture": None if pixels is None else _address(Image.fromarray(pixels).save),
        }


def _address(save: Callable[..., None]) -> str:
    file = io.BytesIO()
    save(file, format="png")
    return f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
